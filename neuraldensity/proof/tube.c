/* The plant, and the sets that hold every state that it can reach. */

/* The plant as it was declared. Its states are the problem's own and then the actuators that lag. */
typedef struct {
    const int *dynamics, *clearance;
    const float *constants;
    const float *push_low, *push_high; /* disturbances, input gains and parameters, which may change at any time */
    const float *floor, *ceiling; /* of saturating axes, and else infinite */
    const float *turn; /* the width of a periodic axis, and else 0 */
    const int *is_free; /* the dynamics do not depend on this axis */
    const int *matters; /* the clearance depends on it, at once or in time; the others are held at 0 */
    const float *error, *allowance; /* of a measurement; the first includes the second */
    const float *far; /* feedback is proved only within this distance of 0, where its rounding is bounded */
    const float *input_low, *input_high, *idle;
    const float *choices; /* NULL, or the values that inputs may take. Between them the dynamics are interpolated */
    const int *first_choice; /* each input's first, and the end of the last's */
    const int *actuated; /* the input of each actuator */
    const float *decay; /* what is left of each actuator's gap after either part of a period */
    int is_ball;
    float period, delay; /* the delay is in periods */
    const int *pose; /* of a scene: the axes of x, y and any heading, or -1 */
    const float *sights; /* at which the distances to the map and to the movers are capped */
    float mover_speed, mover_error, top_speed;
    /* Where not every state is measured. `error` is then that of the estimate. */
    const int *measurement, *sources; /* NULL or the sensors' function; the state that each one simply reads, or -1 */
    const float *noise, *leeway; /* each sensor's error, and the allowance that this includes */
    const float *weights, *modelled; /* of window.py, and the spans in which its bounds hold */
    const float *domain, *usual; /* spans; and the errors with which starts are judged, on which no proof rests */
} Plant;

/* A tube's rows are the states, the command in force, and the feedback that the next command will add. */
#define ROWS (AXES + INPUTS)
#define LANES 8
#define ARMED ((GENERATORS + VARIABLES + 16) * 1.2e-7f)
#define LARGEST 1e12f

/* The set lies in `box`. With feedback it also lies in a zonotope: centre + arms . w, for some w in [-1, 1]^count. */
typedef struct {
    Span box[ROWS];
    Span rate[STATES]; /* in the last step; only a guess for the next */
#if GENERATORS
    float slope[STATES][AXES]; /* of the last step's dynamics; only for the planner */
    float centre[ROWS], arms[ROWS][GENERATORS], extent[ROWS];
    int count, kept; /* the first `kept` arms are never merged */
#endif
} Tube;

#if GENERATORS
static float extent(const float *arms, int count) {
    float sums[LANES] = {0}, sum = 0;
    for (int first = 0; first < count; first += LANES) EACH(lane, LANES) sums[lane] += fabsf(arms[first + lane]);
    EACH(lane, LANES) sum += sums[lane];
    return sum * (1 + ARMED);
}

/* The arms of weights . (the first `count` rows), up to rounding. */
static void mix(float *restrict arms, const Tube *tube, const float *weights, int count) {
    EACH(arm, GENERATORS) arms[arm] = 0;
    EACH(row, count) if (weights[row] != 0) EACH(arm, GENERATORS) arms[arm] += weights[row] * tube->arms[row][arm];
}

/* Merges the shorter half of the arms into one for each row, in axes along which they are not correlated. */
static void make_room(Tube *tube, int needed) {
    if (tube->count + needed <= GENERATORS) return;
    const int first = tube->kept, merged = GENERATORS / 2;
    float old[ROWS][GENERATORS / 2], loose[ROWS] = {0}, lengths[GENERATORS] = {0};
    EACH(row, ROWS) {
        const float scale = 1 / (tube->extent[row] + 1e-18f);
        EACH(arm, GENERATORS) lengths[arm] += scale * fabsf(tube->arms[row][arm]);
    }
    EACH(arm, GENERATORS) if (arm < first || arm >= tube->count) lengths[arm] = INFINITY;
    for (int arm = first, taken = 0, left = first; arm < tube->count; arm++) {
        int shorter = 0; /* any choice would be sound */
        EACH(other, GENERATORS) shorter += lengths[other] < lengths[arm];
        if (taken < merged && (shorter < merged || tube->count - arm == merged - taken)) {
            EACH(row, ROWS) old[row][taken] = tube->arms[row][arm];
            taken++;
        } else {
            EACH(row, ROWS) tube->arms[row][left] = tube->arms[row][arm];
            left++;
        }
    }
    const int place = tube->count - merged;
    EACH(row, ROWS) EACH(arm, merged) tube->arms[row][place + arm] = 0;
    tube->count -= merged - ROWS;
    EACH(row, ROWS) {
        const float own = extent(old[row], merged), length = (own + loose[row]) * (1 + ROUNDED);
        float square = TINY;
        EACH(arm, merged) square += old[row][arm] * old[row][arm];
        tube->arms[row][place + row] = length;
        for (int below = row + 1; below < ROWS; below++) {
            float share = 0;
            EACH(arm, merged) share += old[row][arm] * old[below][arm];
            share /= square; /* any number would be sound */
            const float rounding = ROUNDED * (extent(old[below], merged) + 2 * fabsf(share) * length) + TINY;
            loose[below] = (loose[below] + fabsf(share) * loose[row] + rounding) * (1 + ROUNDED);
            EACH(arm, merged) old[below][arm] -= share * old[row][arm];
            tube->arms[below][place + row] = share * length;
        }
        tube->extent[row] = extent(tube->arms[row], tube->count);
    }
}

/* Widens the zonotope's row by `radius`, and narrows the box to it. */
static void widen(Tube *tube, int row, float radius) {
    make_room(tube, 1);
    if (radius != 0) tube->arms[row][tube->count++] = radius * (1 + SUMMED);
    tube->extent[row] = extent(tube->arms[row], tube->count);
    tube->box[row] = narrowed(tube->box[row], around(tube->centre[row], tube->extent[row]));
}
#endif

/* The row is anywhere in `span`, whatever the others are. */
static void set_row(Tube *tube, int row, Span span) {
    tube->box[row] = span;
#if GENERATORS
    EACH(arm, GENERATORS) tube->arms[row][arm] = 0;
    tube->centre[row] = middle_of(span);
    widen(tube, row, reach_of(span, tube->centre[row]));
#endif
}

/* Of weights . (the first `count` rows - origin), over the tube. */
static Span project(const Tube *tube, const float *weights, const float *origin, int count) {
    float middle = 0, radius = TINY;
    EACH(row, count) {
        if (weights[row] == 0) continue;
        const float own = middle_of(tube->box[row]), offset = own - origin[row];
        middle += weights[row] * offset;
        radius += fabsf(weights[row]) * (reach_of(tube->box[row], own) + SUMMED * fabsf(offset));
    }
    const Span boxed = around(middle, radius);
#if GENERATORS
    float arms[GENERATORS];
    mix(arms, tube, weights, count);
    middle = 0, radius = extent(arms, tube->count) + TINY;
    EACH(row, count) {
        const float offset = tube->centre[row] - origin[row];
        middle += weights[row] * offset;
        radius += SUMMED * fabsf(weights[row]) * (fabsf(offset) + tube->extent[row]);
    }
    return narrowed(boxed, around(middle, radius));
#else
    return boxed;
#endif
}

static void begin_region(Region *region, const Plant *plant, const Span *box) {
    EACH(at, AXES) region->span[at] = box[at];
    EACH(at, PUSHES) region->span[AXES + at] = (Span){plant->push_low[at], plant->push_high[at]};
}

static inline Span within_stops(const Plant *plant, int at, Span span) {
    const float floor = plant->floor[at], ceiling = plant->ceiling[at];
    return (Span){lower(higher(span.low, floor), ceiling), lower(higher(span.high, floor), ceiling)};
}

static inline int is_modelled(const Plant *plant, const Span *box) {
    int is_in = 1;
    EACH(at, WINDOW ? STATES : 0)
        is_in &= plant->turn[at] > 0 || (box[at].low >= plant->modelled[2 * at] && box[at].high <= plant->modelled[2 * at + 1]);
    return is_in;
}
