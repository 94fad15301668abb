/* One step of SOAP. In torch, the calls for these small products take ten times as long as their arithmetic.
 * machine.py puts this after machine.c. */

/* A weight matrix with its optimiser's state, all in C order. A bias is one row, and has none of the last four. */
typedef struct {
    Size rows, columns;
    float *weights, *gradient, *mean, *square, *row_products, *column_products, *left, *right;
} Learner;

INLINE Matrix plain(const float *data, Size columns) { return (Matrix){data, columns, 1}; }
INLINE Matrix transposed(const float *data, Size columns) { return (Matrix){data, 1, columns}; }

/* The rows of `out` are padded to whole tiles, and so are those of the copy of `right` that `packed` may get. */
static Matrix multiply(float *out, Matrix left, Matrix right, Size rows, Size inner, Size columns, float *packed) {
    const Size stride = whole_tiles(columns);
    if (right.column_stride != 1 || right.row_stride != stride) {
        memset(packed, 0, 4 * inner * stride);
        for (Size k = 0; k < inner; k++)
            for (Size column = 0; column < columns; column++)
                packed[k * stride + column] = right.data[k * right.row_stride + column * right.column_stride];
        right.data = packed;
    }
    for (Size first = 0; first < stride; first += TILE) product(2, out + first, left, right.data + first, rows, inner, stride, 0, 0);
    return plain(out, stride);
}

/* to = kept * to + added * from. */
static void blend(float *restrict to, float kept, float added, Matrix from, Size rows, Size columns) {
    for (Size row = 0; row < rows; row++)
        for (Size i = 0; i < columns; i++) to[row * columns + i] = kept * to[row * columns + i] + added * from.data[row * from.row_stride + i];
}

/* Adam's direction takes the place of `mean`. */
static void normalise(float *restrict mean, float *restrict square, const float *restrict gradient, Size count, float slow, float least) {
    for (Size i = 0; i < count; i++) {
        square[i] = slow * square[i] + (1 - slow) * gradient[i] * gradient[i];
        mean[i] /= sqrtf(square[i]) + least;
    }
}

/* `scratch` holds four squares of `widest`, which is in whole tiles. */
void soap(const Learner *learners, Size count, float size, float fast, float slow, float least, float *scratch, Size widest) {
    float *half = scratch, *turned = half + widest * widest, *direction = turned + widest * widest, *packed = direction + widest * widest;
    for (const Learner *it = learners; it < learners + count; it++) {
        const Size m = it->rows, n = it->columns, stride = whole_tiles(n);
        const Matrix gradient = plain(it->gradient, n), flipped = transposed(it->gradient, n);
        blend(it->mean, fast, 1 - fast, gradient, m, n);
        if (!it->left) {
            normalise(memcpy(direction, it->mean, 4 * n), it->square, it->gradient, n, slow, least);
            blend(it->weights, 1, -size, plain(direction, n), 1, n);
            continue;
        }
        const Matrix back = transposed(it->left, m), right = plain(it->right, n);
        multiply(turned, multiply(half, back, gradient, m, m, n, packed), right, m, n, n, packed);
        multiply(direction, multiply(half, back, plain(it->mean, n), m, m, n, packed), right, m, n, n, packed);
        for (Size row = 0; row < m; row++) normalise(direction + row * stride, it->square + row * n, turned + row * stride, n, slow, least);
        const Matrix returned = multiply(half, plain(it->left, m), plain(direction, stride), m, m, n, packed);
        blend(it->weights, 1, -size, multiply(turned, returned, transposed(it->right, n), m, n, n, packed), m, n);
        blend(it->row_products, slow, 1 - slow, multiply(half, gradient, flipped, m, n, m, packed), m, m);
        blend(it->column_products, slow, 1 - slow, multiply(half, flipped, gradient, n, m, n, packed), n, n);
    }
}
