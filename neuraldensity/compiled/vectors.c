/* What machine.c and kernel.c both begin with. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#if defined(__AVX512F__)
enum { VECTOR = 16, BLOCK = 8 };
#elif defined(__AVX2__)
enum { VECTOR = 8, BLOCK = 6 };
#else
enum { VECTOR = 4, BLOCK = 4 };
#endif

/* glibc has vector forms of these, within 4 ulp, but tells the compiler only under -ffast-math. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GLIBC__ * 100 + __GLIBC_MINOR__ >= 235
#define HAS_VECTOR_MATH 1
__attribute__((simd("notinbranch"))) float sinf(float), cosf(float), tanf(float), asinf(float), acosf(float), atanf(float),
    sinhf(float), coshf(float), tanhf(float), asinhf(float), acoshf(float), atanhf(float), expf(float), expm1f(float),
    logf(float), log1pf(float), log2f(float), log10f(float), erff(float), powf(float, float), atan2f(float, float),
    hypotf(float, float);
#else
#define HAS_VECTOR_MATH 0
#endif

typedef float Vector __attribute__((vector_size(4 * VECTOR), aligned(4)));
typedef int64_t Size;
#define INLINE static inline __attribute__((always_inline))
