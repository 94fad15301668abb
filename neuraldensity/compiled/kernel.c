/* The frame of a kernel, which kernels.py fills in. `registers` lists those of its arguments and then of its results. */
typedef int32_t Mask __attribute__((vector_size(4 * VECTOR)));

#define ALL(number) ((Vector){0} + number)
#define PLACE(index) (*(Vector *)(frame + registers[index] * lanes + lane))
#define OUT_OF_LINE static __attribute__((noinline))
#define LOOP(kind, name, expression)                                      \
    kind Vector each_##name(Vector first, Vector second) {                \
        float as[VECTOR], bs[VECTOR], out[VECTOR];                        \
        *(Vector *)as = first, *(Vector *)bs = second;                    \
        for (int i = 0; i < VECTOR; i++) {                                \
            const float a = as[i], b = bs[i];                             \
            out[i] = expression;                                          \
        }                                                                 \
        return *(Vector *)out;                                            \
    }

INLINE Vector either(Mask mask, Vector a, Vector b) { return (Vector)((mask & (Mask)a) | (~mask & (Mask)b)); }

/* LOOPS */

void kernel(float *frame, Size lanes, const int32_t *registers, Size count) {
    for (Size lane = 0; lane < count; lane += VECTOR) {
/* LINES */
    }
}
