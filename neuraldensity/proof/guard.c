/* The loop's memory: what is known of the plant, what was sent to it, and the plan in force. */

/* A measurement that is not forgiven voids the plan. It is implausible only beyond so many more allowances, and this
 * share of a period's move. */
#define PLAUSIBLE 20
#define PLAUSIBLE_SHARE 0.05f

enum { HEALTHY, STALE, IMPLAUSIBLE, OUTSIDE };

/* Without samples, each step keeps this share of the last one's feedback. */
#define REMEMBERED 0.85f

/* A plan's next step, the periods until it, the command that is held until then, and that command's feedback. */
typedef struct { int next, left; float held[INPUTS], feedback[INPUTS]; } Cursor;

/* All zeros is a blank one, of a plant at rest. */
typedef struct {
    int is_proved, health;
    float proved_for;
    int is_restless; /* at the start, nothing is known of actuators and pending commands */
    int has_begun;
    int untold; /* this many of the oldest commands are unknown */
    int wary; /* the periods until measurements are trusted again */
    int is_blind, has_strayed, cover; /* the plan goes on without samples, has skipped its feedback, and is clear for */
    int is_adrift; /* the plan is no longer proved, only since it strayed, and is the best there is */
    Cursor cursor;
    float sent[PENDING + 1][INPUTS]; /* the newest first */
    float seen[STATES]; /* the measurement or estimate, and then the actuators as their commands must have left them */
    float doubt[STATES]; /* what an unknown start still adds to an actuator's error */
    Span known[STATES]; /* holds the true state */
#if WINDOW
    int is_told; /* the states themselves, so that a start can be judged without its past */
    History history;
#endif
#if DISTANCES
    Sighting sightings[2];
    Span area[2]; /* that the plan keeps to */
    uint32_t print[2]; /* of the map there */
    int tracked; /* for the guide alone: */
    float tracks[MOVERS + !MOVERS][4]; /* each mover's smoothed place and velocity */
#endif
    Plan plan;
} Guard;

static inline float clamped(float x, float low, float high) { return x < low ? low : x > high ? high : x; }

static inline float short_way(const Plant *plant, int at, float offset) {
    return plant->turn[at] > 0 ? offset - plant->turn[at] * rintf(offset / plant->turn[at]) : offset;
}

static inline Span limits_of(const Plant *plant, int at) { return (Span){plant->input_low[at], plant->input_high[at]}; }

static void wake(Guard *guard, const Plant *plant, const float *applied) {
    EACH(at, INPUTS) guard->is_restless |= applied && applied[at] != plant->idle[at];
    guard->untold = guard->is_restless ? PENDING + !applied : 0;
    EACH(age, PENDING + 1) memcpy(guard->sent[age], plant->idle, sizeof guard->sent[age]);
    for (int at = SENSED; at < STATES; at++) {
        const int input = plant->actuated[at - SENSED];
        guard->seen[at] = plant->idle[input];
        guard->doubt[at] = guard->is_restless ? reach_of(limits_of(plant, input), plant->idle[input]) : 0;
    }
}

static inline int is_known(const Guard *guard, int age) { return age <= PENDING - guard->untold; }

/* Puts an earlier command in force, or any if it is unknown. */
static void apply_sent(Check *check, const Guard *guard, int age) {
    if (is_known(guard, age)) apply(check->tube, check->plant, guard->sent[age]);
    else EACH(at, INPUTS) set_row(check->tube, STATES + at, limits_of(check->plant, at));
}

/* Takes `box` through the last period, and leaves it infinite where it finds no bound. Returns whether the states kept
 * to where they are modelled. */
static int carry(Span *box, Check *check, const Guard *guard) {
    const float early = check->plant->delay - floorf(check->plant->delay);
    int is_bounded = 1;
    begin(check, box);
    check->trail.is_clear = 0, check->is_watching = 0, check->work = 2 * (check->pieces << HALVINGS);
    for (int part = early == 0; part < 2; part++) {
        apply_sent(check, guard, part ? (int)check->plant->delay : PENDING);
        is_bounded = is_bounded && advance(check, part ? 1 - early : early);
    }
    EACH(at, STATES) box[at] = is_bounded ? check->tube->box[at] : (Span){-INFINITY, INFINITY};
    return is_bounded && is_modelled(check->plant, check->trail.swept);
}

#if WINDOW
/* The remainder over a wide box would keep it wide, so the widest of its axes is carried in slices. */
static void carry_estimate(Guard *guard, Check *check) {
    const Plant *plant = check->plant;
    Span whole[STATES] = {{0, 0}}, slice[STATES];
    float widest = 0;
    int axis = 0, is_in = 1;
    EACH(at, SENSED) {
        const float share = (guard->known[at].high - guard->known[at].low) / (plant->domain[2 * at + 1] - plant->domain[2 * at]);
        if (share > widest && plant->matters[at]) widest = share, axis = at;
    }
    const int slices = widest < LARGEST ? 1 + (int)lower(SLICES * widest, SLICES) : 1;
    const Span ends = guard->known[axis];
    for (int index = 0; index < slices; index++) {
        memcpy(slice, guard->known, sizeof slice);
        if (index) slice[axis].low = ends.low + (ends.high - ends.low) / slices * index;
        if (index + 1 < slices) slice[axis].high = ends.low + (ends.high - ends.low) / slices * (index + 1);
        if (slices > 1) slice[axis] = narrowed(ends, outward(slice[axis], ROUNDED));
        is_in &= carry(slice, check, guard);
        EACH(at, STATES) whole[at] = index ? hull(whole[at], slice[at]) : slice[at];
    }
    memcpy(guard->known, whole, sizeof whole);
    /* A plan with feedback was itself checked to stay where the states are modelled. */
    begin_row(&guard->history, (is_in || (GENERATORS && guard->is_proved)) && !guard->untold);
    EACH(part, 2) EACH(at, INPUTS) {
        const float sent = guard->sent[part ? (int)plant->delay : PENDING][at], *limits = plant->modelled + 2 * (STATES + at);
        guard->history.rows[0][OUTPUTS + ACTUATORS + part * INPUTS + at] = sent;
        guard->history.is_broken |= sent < limits[0] || sent > limits[1];
    }
}
#endif

/* Carries what is known through the last period, and gives the most that each state moved. */
static void predict(Guard *guard, Check *check, float *moves) {
    const Plant *plant = check->plant;
#if WINDOW
    carry_estimate(guard, check);
#else
    carry(guard->known, check, guard);
#endif
    EACH(at, STATES) moves[at] = plant->period * size_of(check->tube->rate[at]);
    for (int part = plant->delay == floorf(plant->delay); part < 2; part++) for (int at = SENSED; at < STATES; at++) {
        const int age = part ? (int)plant->delay : PENDING, input = plant->actuated[at - SENSED];
        const float target = guard->sent[age][input], decay = plant->decay[2 * (at - SENSED) + part];
        const float unknown = is_known(guard, age) ? 0 : reach_of(limits_of(plant, input), target);
        guard->seen[at] = target + (guard->seen[at] - target) * decay;
        guard->doubt[at] = (unknown + (guard->doubt[at] - unknown) * decay) * (1 + ROUNDED);
        if (guard->doubt[at] < TINY) guard->doubt[at] = 0;
    }
}

static void read_directly(Span *sensed, Guard *guard, const Plant *plant, const float *measured, const float *errors) {
    EACH(at, SENSED) guard->seen[at] = plant->matters[at] ? measured[at] : 0;
    EACH(at, STATES) sensed[at] = around(guard->seen[at], errors[at] + guard->doubt[at] + ROUNDED * fabsf(guard->seen[at]));
}

/* What the sensors say of each state. Returns by how many allowances they say what no expected state would. */
static float read_sensors(Span *sensed, Guard *guard, const Plant *plant, const float *measured) {
#if WINDOW
    History *history = &guard->history;
    read_directly(sensed, guard, plant, guard->is_told ? measured : guard->seen, plant->usual);
    if (guard->is_told) return history->filled = WINDOW, 0;
    history->is_broken |= !guard->has_begun;
    end_row(history, plant, measured, guard->seen + SENSED, guard->known);
    for (int at = SENSED; at < STATES; at++) history->filled *= guard->doubt[at] <= plant->allowance[at];
    return infer(sensed, guard->seen, history, plant, guard->has_begun ? guard->known : NULL, guard->is_proved);
#else
    return read_directly(sensed, guard, plant, measured, plant->error), 0;
#endif
}

/* Narrows what is known to the measurement. One that the declared plant cannot give voids the plan. Returns whether
 * it is plausible. */
static int correct(Guard *guard, const Plant *plant, const float *measured, const float *moves) {
    Span sensed[STATES];
    const float misread = read_sensors(sensed, guard, plant, measured);
    int agrees = guard->has_begun && misread <= 0, is_plausible = misread <= PLAUSIBLE;
    EACH(at, STATES) {
        const float seen = guard->seen[at], turn = plant->turn[at], apart = seen - middle_of(guard->known[at]);
        const float turns = turn > 0 && fabsf(apart) < LARGEST ? turn * rintf(apart / turn) : 0;
        const Span expected = {guard->known[at].low + turns, guard->known[at].high + turns};
        const float forgiven = FORGIVEN * plant->allowance[at] + ROUNDED * fabsf(turns);
        const Span both = narrowed(sensed[at], padded(expected, forgiven));
        guard->known[at] = narrowed(both, (Span){plant->floor[at], plant->ceiling[at]});
        const float miss = guard->known[at].low - guard->known[at].high;
        agrees &= miss <= 0;
        const float beyond = higher(sensed[at].low - plant->ceiling[at], plant->floor[at] - sensed[at].high);
        const float forgivable = PLAUSIBLE * plant->allowance[at] + PLAUSIBLE_SHARE * moves[at];
        is_plausible &= (guard->has_begun ? miss : beyond) <= forgivable;
    }
#if WINDOW
    if (!agrees && guard->has_begun) /* the past is of another plant */
        guard->history.filled = guard->history.filled > 0, infer(sensed, guard->seen, &guard->history, plant, NULL, 0);
#endif
    if (!agrees) EACH(at, STATES) guard->known[at] = within_stops(plant, at, sensed[at]);
    guard->is_proved &= agrees, guard->is_adrift &= agrees;
#if WINDOW
    EACH(at, SENSED) guard->seen[at] = clamped(guard->seen[at], guard->known[at].low, guard->known[at].high);
    if (GENERATORS && guard->history.filled < WINDOW) guard->is_adrift |= guard->is_proved, guard->is_proved = 0;
#endif
    return is_plausible;
}

/* Brings the memory to now. `applied` is what was really sent in the last period; it and `measured` may be NULL.
 * `check` is only room to work in. Returns whether the measurement is plausible. */
static int observe(Guard *guard, Check *check, const float *measured, const float *applied) {
    float moves[STATES] = {0};
    if (!guard->has_begun) wake(guard, check->plant, applied);
    if (applied) EACH(at, INPUTS) {
        const float sent = guard->sent[0][at];
        if (fabsf(applied[at] - sent) <= 0.5f * rounding_of_input(check->plant, at, (Span){sent, sent})) continue;
        guard->sent[0][at] = applied[at], guard->is_proved = guard->is_adrift = guard->is_blind = 0;
    }
    if (guard->has_begun) predict(guard, check, moves);
#if WINDOW
    guard->history.is_broken |= !measured;
#endif
    if (!measured) return 1;
    if (guard->has_strayed) guard->is_adrift = guard->cover > 0, guard->is_proved = 0;
    guard->is_blind = guard->has_strayed = 0;
    const int is_plausible = correct(guard, check->plant, measured, moves);
    guard->has_begun = 1;
    return is_plausible;
}

/* Takes the check from now to where this period's command will take effect. */
static int await_effect(Check *check, const Guard *guard) {
    check->is_watching = 1;
    begin(check, guard->known);
    memcpy(check->doubt, guard->doubt, sizeof check->doubt);
#if WINDOW && GENERATORS
    check->trail.is_clear = guard->history.filled == WINDOW;
#endif
    for (int age = PENDING - 1; age >= 0; age--) {
        apply_sent(check, guard, age);
        if (!advance(check, lower(1, check->plant->delay - age))) return 0;
    }
    return 1;
}

static void adopt(Guard *guard, const Plan *plan, const Check *check, const float *command) {
    memcpy(&guard->plan, plan, offsetof(Plan, steps) + plan->count * sizeof(Step));
    guard->is_proved = 1, guard->is_adrift = 0;
    memset(&guard->cursor, 0, sizeof guard->cursor);
    memcpy(guard->cursor.held, command, sizeof guard->cursor.held);
#if DISTANCES
    EACH(axis, 2) guard->area[axis] = check->trail.swept[check->plant->pose[axis]];
#endif
    (void)check;
}

/* Moves the cursor on by a period, after which it holds the command. Returns whether that lacks the feedback of
 * a sample. */
static int follow(Cursor *cursor, const Guard *guard, const Plant *plant, const Rests *rests) {
    const Plan *plan = &guard->plan;
    int has_strayed = 0;
    if (cursor->left > 0) return cursor->left--, 0;
    const int rests_now = cursor->next >= plan->count;
    const Step step = rests_now ? rest_step(rests, plan->rest, cursor->next - plan->count) : plan->steps[cursor->next];
    cursor->left = (int)step.periods - 1;
    if (++cursor->next == plan->count + rests->cycle) cursor->next = plan->count;
    EACH(which, INPUTS) {
        float feedback = 0;
#if GENERATORS
        EACH(at, AXES) {
            if (step.gain[which][at] == 0 || (has_strayed |= guard->is_blind)) continue;
            const float reference = step.reference[at] + (rests_now && at < STATES ? plan->shift[at] : 0);
            const float offset = (at < STATES ? guard->seen[at] : guard->sent[0][at - STATES]) - reference;
            feedback += step.gain[which][at] * (at < STATES ? short_way(plant, at, offset) : offset);
        }
#endif
        cursor->feedback[which] = feedback = has_strayed ? REMEMBERED * cursor->feedback[which] : feedback;
        cursor->held[which] = clamped(step.input[which] + feedback, plant->input_low[which], plant->input_high[which]);
    }
    return has_strayed;
}

/* The periods for which the plan's commands keep the plant clear if no sample ever comes. The tube stands where the
 * first will take effect. */
static int cover_of(Check *check, const Guard *guard, const Rests *rests) {
    int cover = 0;
    for (Cursor cursor = guard->cursor; cover < 1 << 28; cursor.left = 0) {
        follow(&cursor, guard, check->plant, rests);
        if (!apply(check->tube, check->plant, cursor.held) || !advance(check, cursor.left + 1)) break;
        if (!check->trail.is_clear) break;
        cover += cursor.left + 1;
    }
    return cover;
}

static void note_sent(Guard *guard, const float *command) {
    memmove(guard->sent + 1, guard->sent, PENDING * sizeof guard->sent[0]);
    memcpy(guard->sent[0], command, sizeof guard->sent[0]);
    guard->untold -= guard->untold > 0;
}
