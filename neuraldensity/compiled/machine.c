/* Runs the programs that program.py assembles. A register holds one number for each row of a batch, so every
 * instruction is a vector loop, and decoding it costs next to nothing. machine.py prepends vectors.c and the opcodes. */
enum { TILE = 2 * VECTOR }; /* Rows pass through a network in tiles, so that its activations stay in the cache. */
enum { FEW = 3 * VECTOR / 4 }; /* Up to so many rows, `forward_few` is faster than half a tile. */

typedef struct { float *data; Size step_stride, row_stride, column_stride, every; } Buffer;
/* `by_input` may be NULL. It has the bias and then the weight's columns, each padded to whole tiles. */
typedef struct { Size inputs, outputs; float *weight, *bias, *by_input, *weight_gradient, *bias_gradient; } Layer;
typedef void (*Callback)(int function, float *arguments, Size lanes, Size rows);
typedef struct {
    const Buffer *buffers;
    const Layer *layers;
    Callback callback;
    float *scratch;
    Size widest, lanes, first_row, step;
} Context;

#define UNROLLED _Pragma("GCC unroll 8")
#define REGISTER(index) (frame + (Size)(index) * context->lanes)

/* Both pass NaN on, as torch does. */
INLINE float lesser(float a, float b) { return (a < b) | (a != a) ? a : b; }
INLINE float greater(float a, float b) { return (a > b) | (a != a) ? a : b; }
INLINE Size whole_tiles(Size count) { return (count + TILE - 1) / TILE * TILE; }

/* Written out, because the compiler cannot vectorise a call of expf. The polynomial is within 1e-7 of 2^r. */
INLINE float sigmoid(float x) {
    const float rounder = 12582912.0f; /* adding 1.5 * 2^23 leaves the nearest integer in the low bits */
    const float power = copysignf(fabsf(x) < 60 ? fabsf(x) : 60, x) * -1.44269504f;
    const float shifted = power + rounder, r = power - (shifted - rounder);
    float exponential = 1 + r * (0.693146978f + r * (0.240222421f + r * (0.055507337f + r * (0.009671513f + r * 0.001326473f))));
    uint32_t bits, twos;
    memcpy(&bits, &exponential, 4);
    memcpy(&twos, &shifted, 4);
    bits += twos << 23;
    memcpy(&exponential, &bits, 4);
    return 1 / (1 + exponential);
}

typedef struct { const float *data; Size row_stride, column_stride; } Matrix;

INLINE void product_rows(const int count, const int vectors, Size first, float *out, Matrix left, const float *right, Size inner,
                         Size stride, const float *bias, int accumulate) {
    Vector sums[BLOCK][2];
    UNROLLED for (int r = 0; r < count; r++)
        UNROLLED for (int v = 0; v < vectors; v++)
            sums[r][v] = accumulate ? ((Vector *)(out + (first + r) * stride))[v]
                                    : (Vector){0} + (bias ? bias[first + r] : 0.0f);
    for (Size k = 0; k < inner; k++) {
        const Vector low = ((const Vector *)(right + k * stride))[0], high = ((const Vector *)(right + k * stride))[vectors - 1];
        UNROLLED for (int r = 0; r < count; r++) {
            const float factor = left.data[(first + r) * left.row_stride + k * left.column_stride];
            sums[r][0] += factor * low;
            if (vectors > 1) sums[r][1] += factor * high;
        }
    }
    UNROLLED for (int r = 0; r < count; r++)
        UNROLLED for (int v = 0; v < vectors; v++) ((Vector *)(out + (first + r) * stride))[v] = sums[r][v];
}

/* That many vectors' columns of left @ right, added to `bias` or to what `out` holds. */
INLINE void product(const int vectors, float *out, Matrix left, const float *right, Size rows, Size inner, Size stride,
                    const float *bias, int accumulate) {
    Size row = 0;
    for (; row + BLOCK <= rows; row += BLOCK) product_rows(BLOCK, vectors, row, out, left, right, inner, stride, bias, accumulate);
    for (; row + 4 <= rows; row += 4) product_rows(4, vectors, row, out, left, right, inner, stride, bias, accumulate);
    for (; row + 2 <= rows; row += 2) product_rows(2, vectors, row, out, left, right, inner, stride, bias, accumulate);
    if (row < rows) product_rows(1, vectors, row, out, left, right, inner, stride, bias, accumulate);
}

static void silu(float *restrict values, float *restrict slopes, Size count) {
    if (!slopes) {
        for (Size i = 0; i < count; i++) values[i] *= sigmoid(values[i]);
        return;
    }
    for (Size i = 0; i < count; i++) {
        const float gate = sigmoid(values[i]), value = values[i] * gate;
        values[i] = value;
        slopes[i] = gate + value * (1 - gate);
    }
}

/* The operands of FORWARD and BACKWARD. The registers that they read follow, and then those that they write.
 * For each tile the tape holds, layer by layer, the inputs if the network learns, and the activation's slopes. */
typedef struct { int32_t first_layer, layers, tape, tape_size, learns, registers[]; } Pass;

/* A few rows would leave most lanes idle, so here a vector holds one row's outputs. Each sum is taken in the same order,
 * and comes out the same. */
static void forward_few(const Context *context, const Pass *pass, float *frame, Size rows) {
    const Layer *first = context->layers + pass->first_layer, *last = first + pass->layers - 1;
    const int32_t *results = pass->registers + first->inputs;
    float *in = context->scratch, *out = in + context->widest * TILE;
    Size width = first->inputs;
    for (Size row = 0; row < rows; row++)
        for (Size k = 0; k < width; k++) in[row * width + k] = REGISTER(pass->registers[k])[row];
    for (const Layer *layer = first; layer <= last; layer++) {
        const Matrix given = {in, width, 1};
        width = whole_tiles(layer->outputs);
        for (Size row = 0; row < rows; row++) memcpy(out + row * width, layer->by_input, 4 * width);
        for (Size k = 0; k < width; k += TILE) product(2, out + k, given, layer->by_input + width + k, rows, layer->inputs, width, 0, 1);
        if (layer < last) silu(out, 0, rows * width);
        float *swap = in;
        in = out, out = swap;
    }
    for (Size k = 0; k < last->outputs; k++) {
        float *result = REGISTER(results[k]);
        for (Size lane = 0; lane < TILE; lane++) result[lane] = in[k];
        for (Size row = 1; row < rows; row++) result[row] = in[row * width + k];
    }
}

static const int32_t *forward(const Context *context, const Pass *pass, float *frame, Size rows) {
    const Layer *first = context->layers + pass->first_layer, *last = first + pass->layers - 1;
    const int32_t *results = pass->registers + first->inputs;
    float *spare[2] = {context->scratch, context->scratch + context->widest * TILE};
    for (Size lane = 0; lane < rows; lane += TILE) {
        float *tape = pass->tape_size ? REGISTER(pass->tape) + lane * pass->tape_size : 0;
        if (!tape && first->by_input && rows - lane <= FEW) {
            forward_few(context, pass, frame + lane, rows - lane);
            break;
        }
        /* The last few runs of an audit go on the longest, so they get half a tile. */
        const Size width = !tape && rows - lane <= VECTOR ? VECTOR : TILE;
        float *in = pass->learns ? tape : spare[0];
        for (Size k = 0; k < first->inputs; k++) memcpy(in + k * width, REGISTER(pass->registers[k]) + lane, 4 * TILE);
        for (const Layer *layer = first; layer <= last; layer++) {
            float *slopes = pass->learns ? tape + layer->inputs * TILE : tape;
            if (tape && layer < last) tape = slopes + layer->outputs * TILE;
            float *out = pass->learns && layer < last ? tape : spare[in == spare[0]];
            const Matrix weight = {layer->weight, layer->inputs, 1};
            if (width == TILE) product(2, out, weight, in, layer->outputs, layer->inputs, TILE, layer->bias, 0);
            else product(1, out, weight, in, layer->outputs, layer->inputs, VECTOR, layer->bias, 0);
            if (layer < last) silu(out, slopes, layer->outputs * width);
            in = out;
        }
        for (Size k = 0; k < last->outputs; k++) {
            memcpy(REGISTER(results[k]) + lane, in + k * width, 4 * VECTOR);
            memcpy(REGISTER(results[k]) + lane + VECTOR, in + (k + 1) * width - VECTOR, 4 * VECTOR);
        }
    }
    return results + last->outputs;
}

typedef float Four __attribute__((vector_size(16), aligned(4)));

/* A block of 4 by 4 from a tile. Compilers turn these lists into shuffles. */
INLINE void transpose_four(float *to, Size stride, const float *from) {
    const Four a = *(const Four *)from, b = *(const Four *)(from + TILE);
    const Four c = *(const Four *)(from + 2 * TILE), d = *(const Four *)(from + 3 * TILE);
    const Four ab = {a[0], b[0], a[1], b[1]}, ba = {a[2], b[2], a[3], b[3]};
    const Four cd = {c[0], d[0], c[1], d[1]}, dc = {c[2], d[2], c[3], d[3]};
    *(Four *)to = (Four){ab[0], ab[1], cd[0], cd[1]};
    *(Four *)(to + stride) = (Four){ab[2], ab[3], cd[2], cd[3]};
    *(Four *)(to + 2 * stride) = (Four){ba[0], ba[1], dc[0], dc[1]};
    *(Four *)(to + 3 * stride) = (Four){ba[2], ba[3], dc[2], dc[3]};
}

/* The weight's gradient has its rows padded to whole tiles. The bias's has one sum for each lane of a tile. */
static void add_gradients(const Layer *layer, const float *restrict in, const float *restrict error,
                          float *restrict transposed) {
    const Size stride = whole_tiles(layer->inputs);
    Size k = 0;
    for (; k + 4 <= layer->inputs; k += 4)
        UNROLLED for (Size lane = 0; lane < TILE; lane += 4) transpose_four(transposed + lane * stride + k, stride, in + k * TILE + lane);
    for (; k < layer->inputs; k++)
        for (Size lane = 0; lane < TILE; lane++) transposed[lane * stride + k] = in[k * TILE + lane];
    const Matrix errors = {error, TILE, 1};
    for (k = 0; k + VECTOR < layer->inputs; k += TILE)
        product(2, layer->weight_gradient + k, errors, transposed + k, layer->outputs, TILE, stride, 0, 1);
    if (k < layer->inputs) product(1, layer->weight_gradient + k, errors, transposed + k, layer->outputs, TILE, stride, 0, 1);
    float *restrict bias_gradient = layer->bias_gradient;
    for (Size i = 0; i < layer->outputs * TILE; i++) bias_gradient[i] += error[i];
}

/* From the `count` layers of each part of a batch to plain gradients: a weight's and a bias's for each layer that learns. */
void collect(const Layer *layers, Size parts, Size count, float **gradients) {
    for (const Layer *layer = layers; layer < layers + count; layer++) {
        if (!layer->weight_gradient) continue;
        const Size inputs = layer->inputs, stride = whole_tiles(inputs);
        float *restrict weight = memset(*gradients++, 0, 4 * layer->outputs * inputs);
        float *restrict bias = memset(*gradients++, 0, 4 * layer->outputs);
        for (const Layer *part = layer; part < layers + parts * count; part += count)
            for (Size row = 0; row < layer->outputs; row++) {
                for (Size k = 0; k < inputs; k++) weight[row * inputs + k] += part->weight_gradient[row * stride + k];
                for (Size lane = 0; lane < TILE; lane++) bias[row] += part->bias_gradient[row * TILE + lane];
            }
    }
}

static const int32_t *backward(const Context *context, const Pass *pass, float *frame, Size used, Size rows) {
    const Layer *first = context->layers + pass->first_layer, *last = first + pass->layers - 1;
    const int32_t *results = pass->registers + last->outputs;
    float *error = context->scratch, *earlier = error + context->widest * TILE;
    float *transposed = earlier + context->widest * TILE;
    for (Size lane = 0; lane < used; lane += TILE) {
        const float *tape = REGISTER(pass->tape) + (lane + TILE) * pass->tape_size;
        for (Size k = 0; k < last->outputs; k++)
            for (Size i = 0; i < TILE; i++) /* the lanes that pad a batch must not teach */
                error[k * TILE + i] = lane + i < rows ? REGISTER(pass->registers[k])[lane + i] : 0;
        for (const Layer *layer = last; layer >= first; layer--) {
            if (layer < last) {
                tape -= layer->outputs * TILE;
                for (Size i = 0; i < layer->outputs * TILE; i++) error[i] *= tape[i];
            }
            if (pass->learns) add_gradients(layer, tape -= layer->inputs * TILE, error, transposed);
            const Matrix weight = {layer->weight, 1, layer->inputs};
            product(2, earlier, weight, error, layer->inputs, layer->outputs, TILE, 0, 0);
            float *swap = error;
            error = earlier, earlier = swap;
        }
        for (Size k = 0; k < first->inputs; k++) memcpy(REGISTER(results[k]) + lane, error + k * TILE, 4 * TILE);
    }
    return results + first->inputs;
}

/* Multilinear interpolation. `address` leads to each axis's knots and then the values. `numbers` lists the axes'
 * lengths, the registers of the coordinates, and those of the results. */
typedef struct { int32_t address[2], axes, columns, numbers[]; } Lookup;

static const int32_t *lookup(const Context *context, const Lookup *table, float *frame, Size rows) {
    const int32_t axes = table->axes, *lengths = table->numbers, *results = lengths + 2 * axes;
    const float *start;
    memcpy(&start, table->address, sizeof start);
    Size offsets[1 << axes];
    float shares[axes], corners[1 << axes];
    for (int corner = 0; corner < 1 << axes; corner++) {
        offsets[corner] = 0;
        for (int axis = 0; axis < axes; axis++)
            offsets[corner] = offsets[corner] * lengths[axis] + (corner >> (axes - 1 - axis) & 1);
    }
    for (Size row = 0; row < rows; row++) {
        const float *knots = start;
        Size node = 0;
        for (int axis = 0; axis < axes; knots += lengths[axis++]) {
            const float at = REGISTER(lengths[axes + axis])[row];
            int low = 0;
            for (int span = lengths[axis] - 1; span > 1; span -= span / 2) low += knots[low + span / 2] <= at ? span / 2 : 0;
            shares[axis] = (at - knots[low]) / (knots[low + 1] - knots[low]);
            node = node * lengths[axis] + low;
        }
        for (int column = 0; column < table->columns; column++) {
            for (int k = 0; k < 1 << axes; k++) corners[k] = knots[(node + offsets[k]) * table->columns + column];
            for (int axis = 0, half = 1 << (axes - 1); half; axis++, half /= 2)
                for (int k = 0; k < half; k++) corners[k] += shares[axis] * (corners[half + k] - corners[k]);
            REGISTER(results[column])[row] = corners[0];
        }
    }
    for (int column = 0; column < table->columns; column++)
        memset(REGISTER(results[column]) + rows, 0, 4 * (whole_tiles(rows) - rows));
    return results + table->columns;
}

static const int32_t *execute(const Context *context, const int32_t *code, float *frame, Size rows);

/* A program of its own for the rows where `mask` is set, packed together. It finds its arguments in the first
 * registers of its frame. `registers` lists the arguments, the results, and where it leaves those. Its code follows.
 * Each of its `repeats` after the first takes the last one's results as arguments. */
typedef struct { int32_t mask, frame, arguments, results, length, repeats, registers[]; } Section;

static const int32_t *section(const Context *context, const Section *part, float *frame, Size rows) {
    const int32_t *results = part->registers + part->arguments, *left_in = results + part->results;
    const float *mask = REGISTER(part->mask);
    Size chosen[rows], count = 0;
    for (Size row = 0; row < rows; row++)
        if (mask[row] != 0) chosen[count++] = row;
    if (count) {
        for (int k = 0; k < part->arguments; k++)
            for (Size i = 0; i < whole_tiles(count); i++)
                REGISTER(part->frame + k)[i] = REGISTER(part->registers[k])[chosen[i < count ? i : 0]];
        execute(context, left_in + part->results, REGISTER(part->frame), count);
        for (int repeat = 1; repeat < part->repeats; repeat++) {
            const Size size = 4 * whole_tiles(count); /* by way of the results' registers, as the two may overlap */
            for (int k = 0; k < part->results; k++) memcpy(REGISTER(results[k]), REGISTER(part->frame + left_in[k]), size);
            for (int k = 0; k < part->results; k++) memcpy(REGISTER(part->frame + k), REGISTER(results[k]), size);
            execute(context, left_in + part->results, REGISTER(part->frame), count);
        }
    }
    for (int k = 0; k < part->results; k++) {
        memset(REGISTER(results[k]), 0, 4 * whole_tiles(rows));
        for (Size i = 0; i < count; i++) REGISTER(results[k])[chosen[i]] = REGISTER(part->frame + left_in[k])[i];
    }
    return left_in + part->results + part->length;
}

/* A Python function. Its arguments and results pass through consecutive registers, from `frame` on. */
typedef struct { int32_t function, frame, arguments, results, registers[]; } Call;

static const int32_t *call(const Context *context, const Call *python, float *frame, Size rows) {
    const int32_t *results = python->registers + python->arguments;
    const Size size = 4 * whole_tiles(rows), answers = python->frame + python->arguments;
    for (int k = 0; k < python->arguments; k++) memcpy(REGISTER(python->frame + k), REGISTER(python->registers[k]), size);
    context->callback(python->function, REGISTER(python->frame), context->lanes, rows);
    for (int k = 0; k < python->results; k++) memcpy(REGISTER(results[k]), REGISTER(answers + k), size);
    return results + python->results;
}

/* Machine code from kernels.py. `registers` lists its arguments and its results. */
typedef struct { int32_t address[2], arguments, results, registers[]; } Kernel;

static const int32_t *kernel(const Context *context, const Kernel *piece, float *frame, Size rows) {
    void (*function)(float *, Size, const int32_t *, Size);
    memcpy(&function, piece->address, sizeof function);
    function(frame, context->lanes, piece->registers, rows);
    const int32_t *results = piece->registers + piece->arguments;
    if (whole_tiles(rows) - rows >= VECTOR) /* it has left out the last half tile */
        for (int k = 0; k < piece->results; k++) {
            Vector *end = (Vector *)(REGISTER(results[k]) + whole_tiles(rows));
            end[-1] = end[-2];
        }
    return results + piece->results;
}

static float *column_of(const Context *context, const Buffer *buffer, Size column) {
    return buffer->data + context->step / buffer->every * buffer->step_stride
           + context->first_row * buffer->row_stride + column * buffer->column_stride;
}

/* Where a function of math.h is called for one row at a time, the lanes that pad the batch are left out of it. */
#define ELEMENTWISE(name, operands, is_call, expression)                                      \
    case name: {                                                                              \
        float *restrict out = REGISTER(code[0]);                                              \
        const float *as = REGISTER(code[1]), *bs = REGISTER(code[operands > 1 ? 2 : 1]);      \
        const float *cs = REGISTER(code[operands]);                                           \
        const Size count = is_call && (!HAS_VECTOR_MATH || name == FMOD) ? rows : used;       \
        for (Size i = 0; i < count; i++) {                                                    \
            const float a = as[i], b = bs[i], c = cs[i];                                      \
            out[i] = expression;                                                              \
        }                                                                                     \
        for (Size i = count; i < used; i++) out[i] = out[0];                                  \
        code += operands + 1;                                                                 \
        break;                                                                                \
    }

static const int32_t *execute(const Context *context, const int32_t *code, float *frame, Size rows) {
    const Size used = whole_tiles(rows);
    for (;;) switch (*code++) {
        PRIMITIVES
        case END: return code;
        case FORWARD: code = forward(context, (const Pass *)code, frame, rows); break;
        case BACKWARD: code = backward(context, (const Pass *)code, frame, used, rows); break;
        case LOOKUP:
            code = lookup(context, (const Lookup *)code, frame, rows);
            break;
        case ENTRY: {
            const float *values, *index = REGISTER(code[1]);
            float *out = REGISTER(code[0]);
            memcpy(&values, code + 2, sizeof values);
            for (Size i = 0; i < used; i++) out[i] = values[(Size)index[i < rows ? i : 0]];
            code += 4;
            break;
        }
        case SECTION: code = section(context, (const Section *)code, frame, rows); break;
        case CALL: code = call(context, (const Call *)code, frame, rows); break;
        case KERNEL: code = kernel(context, (const Kernel *)code, frame, rows); break;
        case CONSTANT:
        case MEAN: {
            float *out = REGISTER(code[0]), value = 0;
            if (code[-1] == CONSTANT) memcpy(&value, code + 1, 4);
            else for (Size i = 0; i < rows; i++) value += REGISTER(code[1])[i] / rows;
            for (Size i = 0; i < used; i++) out[i] = value;
            code += 2;
            break;
        }
        case LOAD: {
            const Buffer *buffer = context->buffers + code[1];
            const float *column = column_of(context, buffer, code[2]);
            float *out = REGISTER(code[0]);
            for (Size i = 0; i < rows; i++) out[i] = column[i * buffer->row_stride];
            for (Size i = rows; i < used; i++) out[i] = column[0];
            code += 3;
            break;
        }
        case STORE: {
            const Buffer *buffer = context->buffers + code[1];
            float *column = column_of(context, buffer, code[2]);
            if (context->step % buffer->every == 0)
                for (Size i = 0; i < rows; i++) column[i * buffer->row_stride] = REGISTER(code[0])[i];
            code += 3;
            break;
        }
    }
}

int tile(void) { return TILE; }

/* Repeat `code` for `steps` steps, from the last if `reverse`. Steps that keep a tape have frames of their own. */
void run(const int32_t *code, const Buffer *buffers, const Layer *layers, Callback callback, float *frames,
         Size frame_stride, float *scratch, Size widest, Size first_row, Size rows, Size steps, Size reverse) {
    Context context = {buffers, layers, callback, scratch, widest, whole_tiles(rows), first_row, 0};
    for (Size index = 0; index < steps; index++) {
        context.step = reverse ? steps - 1 - index : index;
        execute(&context, code, frames + context.step * frame_stride, rows);
    }
}
