#include <math.h>
#include <stdint.h>

#if defined(__FAST_MATH__) || defined(_M_FP_FAST) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "-ffast-math, -Ofast and -ffinite-math-only remove the checks for NaN. Compile this file with -fno-fast-math."
#endif

/* Inlined, the parts' variables would all be on the stack at once. */
#ifdef __GNUC__
#define PART static __attribute__((noinline, unused))
#define HELPER static inline __attribute__((unused))
#else
#define PART static
#define HELPER static inline
#endif

/* Both pass NaN on, as torch does. */
#define lesser(a, b) ((a) < (b) || isnan(a) ? (a) : (b))
#define greater(a, b) ((a) > (b) || isnan(a) ? (a) : (b))
HELPER float silu(float x) { return x / (1.0f + expf(-x)); }

/* The interval of `knots` that holds x, and how far along it x lies. */
HELPER int cell(const float *knots, int count, float x, float *share) {
    int low = 0, high = count - 1;
    while (high - low > 1) {
        const int middle = (low + high) / 2;
        if (knots[middle] <= x) low = middle;
        else high = middle;
    }
    *share = (x - knots[low]) / (knots[high] - knots[low]);
    return low;
}

/* Interpolates between a cell's corners, one axis after another as in Python. It uses them up. */
HELPER float among_corners(float *corner, const float *share, int corners) {
    for (int axis = 0, half = corners / 2; half; axis++, half /= 2)
        for (int i = 0; i < half; i++) corner[i] += share[axis] * (corner[half + i] - corner[i]);
    return corner[0];
}

/* y = x w + b. A macro, so that the compiler sees constant sizes and vectorises it. */
#define TERM(x, w, k, width) (x[k] * w[(k) * width + j])
#define DENSE(y, x, w, b, inner, width) \
    for (int j = 0; j < width; j++) y[j] = b[j]; \
    for (int i = 0; i < inner / 4 * 4; i += 4) \
        for (int j = 0; j < width; j++) \
            y[j] += (TERM(x, w, i, width) + TERM(x, w, i + 1, width)) \
                + (TERM(x, w, i + 2, width) + TERM(x, w, i + 3, width)); \
    for (int i = inner / 4 * 4; i < inner; i++) \
        for (int j = 0; j < width; j++) y[j] += TERM(x, w, i, width);
