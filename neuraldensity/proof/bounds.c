/* Bounds on a traced function over a box. Every rounding is allowed for, and NaN means that nothing is known. */

#define AXES (STATES + INPUTS)
#define VARIABLES (AXES + PUSHES)
#define EACH(index, count) for (int index = 0; index < (count); index++)
/* The same for an innermost loop, which a microcontroller's compiler would not unroll by itself. */
#if defined(__GNUC__) && __GNUC__ >= 8 && !defined(__clang__) && VARIABLES <= 12
#define FEW(index, count) _Pragma("GCC unroll 12") EACH(index, count)
#else
#define FEW EACH
#endif

/* Relative errors: of three roundings, of any sum over the variables, and of a C library that is within 16 ulp. */
#define ROUNDED 2.4e-7f
#define SUMMED ((VARIABLES + 16) * 1.2e-7f)
#define LIBRARY 2.5e-6f
/* More than underflow can lose. */
#define TINY 1e-30f
#define MOST_CASES 16

typedef struct { float low, high; } Span;

/* A value lies in `span`, and also within `error` of middle + slope . (variables - their middles).
 * That product is at most `spread` in size. */
typedef struct { Span span; float middle, error, spread, slope[VARIABLES]; } Form;

typedef struct { Span span[VARIABLES]; float middle[VARIABLES], radius[VARIABLES]; } Region;

enum {
    END, VARIABLE, CONSTANT, RESULT, SHARE, CASES, ENTRY, ADD, SUBTRACT, MULTIPLY, MAXIMUM, MINUS, NEGATIVE, WHERE,
    FLOOR, SIN, COS, SQUARE, RECIPROCAL, SQRT, EXP, LOG, ATAN, TANH, ERF
};

/* Both pass NaN on. In two steps, so that the first is one instruction and no branch. */
static inline float lower(float a, float b) { b = a < b ? a : b; return a != a ? a : b; }
static inline float higher(float a, float b) { b = a > b ? a : b; return a != a ? a : b; }

static inline Span between(float a, float b) { return (Span){lower(a, b), higher(a, b)}; }
static inline Span hull(Span a, Span b) { return (Span){lower(a.low, b.low), higher(a.high, b.high)}; }
static inline float middle_of(Span a) { return 0.5f * a.low + 0.5f * a.high; }
static inline float size_of(Span a) { return higher(-a.low, a.high); }
static inline float reach_of(Span a, float from) { return higher(a.high - from, from - a.low) * (1 + ROUNDED); }

/* Where `b` is NaN, `a` stands. */
static inline Span narrowed(Span a, Span b) {
    return (Span){b.low > a.low ? b.low : a.low, b.high < a.high ? b.high : a.high};
}

/* An end that is exactly 0 stays so, which is what lets a stopped plant be proved to stay. */
static inline Span outward(Span a, float share) {
    return (Span){a.low - share * fabsf(a.low), a.high + share * fabsf(a.high)};
}

static inline Span padded(Span a, float by) {
    by *= 1 + SUMMED;
    return outward((Span){a.low - by, a.high + by}, ROUNDED);
}

static inline Span around(float middle, float radius) { return padded((Span){middle, middle}, radius); }

/* Of two ends. An infinite end stands for finite numbers, so 0 times it is 0. */
static inline Span end_product(float a, float b) {
    const float product = a * b;
    if (fabsf(product) > TINY) return (Span){product, product};
    if (a != a || b != b) return (Span){NAN, NAN};
    return a == 0 || b == 0 ? (Span){0, 0} : between(0, (a > 0) == (b > 0) ? TINY : -TINY);
}

static inline Span span_product(Span a, Span b) {
    Span found = hull(end_product(a.low, b.low), end_product(a.high, b.low));
    if (b.low != b.high) found = hull(found, hull(end_product(a.low, b.high), end_product(a.high, b.high)));
    return outward(found, ROUNDED);
}

static void flatten(Form *out, Span span) {
    out->span = span.low <= span.high ? span : (Span){NAN, NAN};
    out->middle = middle_of(span);
    out->error = reach_of(span, out->middle) + TINY;
    out->spread = 0;
    FEW(at, VARIABLES) out->slope[at] = 0;
}

/* out = middle + p (a - its middle) + q (b - its middle), within `error`, and in `span`. */
static void combine(Form *out, const Region *region, float p, const Form *a, float q, const Form *b, float middle,
    float error, Span span) {
    float spread = 0;
    FEW(at, VARIABLES) spread += fabsf(out->slope[at] = p * a->slope[at] + q * b->slope[at]) * region->radius[at];
    error += fabsf(p) * (a->error + ROUNDED * a->spread) + fabsf(q) * (b->error + ROUNDED * b->spread);
    out->middle = middle;
    out->spread = spread * (1 + SUMMED);
    out->error = (error + ROUNDED * fabsf(middle)) * (1 + SUMMED) + TINY;
    out->span = narrowed(span, around(middle, out->spread + out->error));
    /* A line that says less than the span alone is dropped. */
    if (!(out->error <= span.high - span.low + 1e-4f * fabsf(middle) + 1e-20f)) flatten(out, out->span);
}

/* out = value + slope (a - at), but for an amount in `off`. */
static void along_line(Form *out, const Region *region, const Form *a, float at, float value, float slope, Span off,
    float error, Span span) {
    const float moved = slope * (a->middle - at), shift = middle_of(off);
    error += reach_of(off, shift) + ROUNDED * (fabsf(value) + fabsf(moved) + size_of(off));
    combine(out, region, slope, a, 0, a, value + moved + shift, error, span);
}

static void multiply(Form *out, const Region *region, const Form *a, const Form *b) {
    const float both = reach_of(a->span, a->middle) * reach_of(b->span, b->middle);
    combine(out, region, b->middle, a, a->middle, b, a->middle * b->middle, both, span_product(a->span, b->span));
}

static void maximum(Form *out, const Region *region, const Form *a, const Form *b) {
    const Span both = {higher(a->span.low, b->span.low), higher(a->span.high, b->span.high)};
    const Span apart = outward((Span){a->span.low - b->span.high, a->span.high - b->span.low}, ROUNDED);
    if (apart.low >= 0 || apart.high <= 0) {
        *out = apart.low >= 0 ? *a : *b;
        return;
    }
    /* The maximum exceeds any blend of the two, and by most at an end. These two shares add up to exactly 1. */
    const float q = 1 - apart.high / (apart.high - apart.low), p = 1 - q;
    const float half = 0.5f * higher(-p * apart.low, q * apart.high);
    const float error = half + 2 * ROUNDED * (fabsf(p * a->middle) + fabsf(q * b->middle) + half);
    combine(out, region, p, a, q, b, p * a->middle + q * b->middle + half, error, both);
}

/* f(at + d) = f(at) cos d + f'(at) sin d. */
static void wave(Form *out, const Region *region, const Form *a, int operation) {
    const float at = middle_of(a->span), d = reach_of(a->span, at), sine = sinf(at), cosine = cosf(at);
    const float value = operation == SIN ? sine : cosine, slope = operation == SIN ? cosine : -sine;
    const float error = fabsf(slope) * d * d * d / 6 + LIBRARY * (fabsf(value) * (1 + d * d) + fabsf(slope) * d);
    const Span span = a->span.low <= a->span.high ? (Span){-1, 1} : a->span;
    along_line(out, region, a, at, value, slope, between(0, -0.5f * value * d * d), error, span);
}

static float curve_at(int operation, float x) {
    switch (operation) {
        case SQUARE: return x * x;
        case RECIPROCAL: return 1 / x;
        case SQRT: return sqrtf(x);
        case EXP: return expf(x);
        case LOG: return logf(x);
        case ATAN: return atanf(x);
        case TANH: return tanhf(x);
        default: return erff(x);
    }
}

static float slope_at(int operation, float x, float value) {
    switch (operation) {
        case SQUARE: return 2 * x;
        case RECIPROCAL: return -value * value;
        case SQRT: return 0.5f / value;
        case EXP: return value;
        case LOG: return 1 / x;
        case ATAN: return 1 / (1 + x * x);
        case TANH: return 1 - value * value;
        default: return 1.12837917f * expf(-x * x);
    }
}

/* On either side of 0 each of these is monotone and bends one way, so it is farthest from a tangent at an end. */
static void curve(Form *out, const Region *region, const Form *a, int operation) {
    const float low = a->span.low, high = a->span.high;
    /* About its middle, a wide exponential's bound would reach far below its span. At the flat end it fits exactly. */
    const float at = operation == EXP && high - low > 1 ? low : middle_of(a->span), d = reach_of(a->span, at);
    const float first = curve_at(operation, low), last = curve_at(operation, high), value = curve_at(operation, at);
    const float slope = slope_at(operation, at, value);
    const int straddles = low <= 0 && high >= 0, is_sigmoid = operation >= ATAN;
    Span span = padded(outward(between(first, last), LIBRARY), TINY);
    Span off = hull(between(0, first - value - slope * (low - at)), between(0, last - value - slope * (high - at)));
    if (operation == SQUARE || operation == SQRT || operation == EXP) span.low = higher(span.low, 0);
    if (straddles && operation == SQUARE) span.low = 0;
    if (straddles && (operation == RECIPROCAL || operation == LOG)) span = (Span){NAN, NAN};
    /* No sigmoid's second derivative exceeds 1, or 2.3 |x|. */
    if (straddles && is_sigmoid) off = around(0, 0.5f * lower(1, 2.3f * size_of(a->span)) * d * d);
    const float sizes = fabsf(first) + fabsf(last) + 2 * fabsf(value) + 3 * (fabsf(slope) + is_sigmoid) * d;
    along_line(out, region, a, at, value, slope, off, LIBRARY * sizes + TINY * d, span);
}

static void measure(Region *region) {
    EACH(at, VARIABLES) {
        region->middle[at] = middle_of(region->span[at]);
        region->radius[at] = reach_of(region->span[at], region->middle[at]);
    }
}

/* `first` is widened to hold `other` too. */
static void merge(Form *first, const Form *other, const Region *region) {
    float apart = fabsf(first->middle - other->middle) + other->error;
    FEW(at, VARIABLES) apart += fabsf(first->slope[at] - other->slope[at]) * region->radius[at];
    first->error = higher(first->error, apart * (1 + SUMMED) + TINY);
    first->span = hull(first->span, other->span);
}

/* Of the entries at the whole numbers in `index`. */
static Span entries(const float *values, int count, Span index) {
    if (!(index.low > -1 && index.high < count && ceilf(index.low) <= index.high)) return (Span){NAN, NAN};
    Span found = {INFINITY, -INFINITY};
    for (int at = (int)ceilf(index.low); at <= index.high; at++) found = hull(found, (Span){values[at], values[at]});
    return found;
}

/* Each instruction is an operation, the register that it writes, and three that it may read. Where a whole number picks
 * a table's cell and may have a few values, a digit of `choice` fixes it. Returns the product of their bases. */
static int bound_case(const int *code, const float *constants, const Region *region, Form *results, int choice) {
    Form registers[REGISTERS];
    int cases = 1;
    for (; code[0] != END; code += 5) {
        if (code[0] == RESULT) {
            if (choice) merge(results + code[1], registers + code[2], region);
            else results[code[1]] = registers[code[2]];
            continue;
        }
        Form *out = registers + code[1];
        if (code[0] == VARIABLE) {
            const int at = code[2];
            out->span = region->span[at], out->middle = region->middle[at];
            out->error = 0, out->spread = region->radius[at];
            FEW(other, VARIABLES) out->slope[other] = 0;
            out->slope[at] = 1;
            continue;
        }
        if (code[0] == SHARE) {
            /* The error becomes a push of its own in [-1, 1], so that all results see the same one. */
            const int at = code[2];
            if (!(region->span[at].low == -1 && region->span[at].high == 1 && out->error < INFINITY)) continue;
            out->slope[at] = out->error, out->spread = (out->spread + out->error * region->radius[at]) * (1 + ROUNDED);
            out->error = 0;
            continue;
        }
        if (code[0] == CASES) {
            const float count = out->span.high - out->span.low + 1;
            if (!(count > 1 && count * cases <= MOST_CASES && size_of(out->span) < 1e6f)) continue;
            const float value = out->span.low + choice / cases % (int)count;
            flatten(out, (Span){value, value}), cases *= (int)count;
            continue;
        }
        if (code[0] == ENTRY) {
            flatten(out, entries(constants + code[3], code[4], registers[code[2]].span));
            continue;
        }
        if (code[0] == CONSTANT) {
            flatten(out, (Span){constants[code[2]], constants[code[3]]});
            continue;
        }
        const Form *a = registers + code[2], *b = registers + code[3], *c = registers + code[4];
        const Span x = a->span, y = b->span;
        switch (code[0]) {
            case ADD:
                combine(out, region, 1, a, 1, b, a->middle + b->middle, 0,
                    outward((Span){x.low + y.low, x.high + y.high}, ROUNDED));
                break;
            case SUBTRACT:
                combine(out, region, 1, a, -1, b, a->middle - b->middle, 0,
                    outward((Span){x.low - y.high, x.high - y.low}, ROUNDED));
                break;
            case MULTIPLY: multiply(out, region, a, b); break;
            case MAXIMUM: maximum(out, region, a, b); break;
            case MINUS:
                out->span = (Span){-x.high, -x.low}, out->middle = -a->middle;
                out->error = a->error, out->spread = a->spread;
                FEW(at, VARIABLES) out->slope[at] = -a->slope[at];
                break;
            case NEGATIVE: flatten(out, x.low <= x.high ? (Span){x.high < 0, x.low < 0} : x); break;
            case WHERE:
                if (x.low > 0 || x.high < 0) *out = *b;
                else if (x.low == 0 && x.high == 0) *out = *c;
                else flatten(out, x.low <= x.high ? hull(y, c->span) : x);
                break;
            case FLOOR: flatten(out, (Span){floorf(x.low), floorf(x.high)}); break;
            case SIN: case COS: wave(out, region, a, code[0]); break;
            default: curve(out, region, a, code[0]);
        }
        if (!(out->span.low <= out->span.high)) flatten(out, out->span);
    }
    return cases;
}

static void bound(const int *code, const float *constants, const Region *region, Form *results) {
    for (int choice = 0, cases = 1; choice < cases; choice++) {
        const int found = bound_case(code, constants, region, results, choice);
        if (found > cases) cases = found;
    }
}
