/* The loop's memory, and the rule that makes the proof: a command is sent only with a plan that was accepted for it,
 * or as the next of the plan in force. */

/* A measurement may lie this many allowances from the prediction. That forgives a simulator's integration error. */
#define FORGIVEN 4

/* All zeros is a blank one. */
typedef struct {
    int has_begun, is_proved;
    int next, left; /* the plan's next step, and the periods until it */
    float sent[PENDING + 1][INPUTS]; /* the newest first */
    float seen[STATES]; /* the measurement, and then the actuators as their commands must have left them */
    Span known[STATES]; /* holds the true state */
    Plan plan;
} Guard;

static inline float clamped(float x, float low, float high) { return x < low ? low : x > high ? high : x; }

static inline float short_way(const Plant *plant, int at, float offset) {
    return plant->turn[at] > 0 ? offset - plant->turn[at] * rintf(offset / plant->turn[at]) : offset;
}

/* Narrows what is known to the measurement. One that the declared plant cannot give voids the plan. */
static void observe(Guard *guard, const Plant *plant, const float *measured) {
    Span sensed[STATES];
    int agrees = guard->has_begun;
    if (!guard->has_begun) {
        EACH(age, PENDING + 1) memcpy(guard->sent[age], plant->idle, sizeof guard->sent[age]);
        for (int at = SENSED; at < STATES; at++) guard->seen[at] = plant->idle[plant->actuated[at - SENSED]];
    }
    EACH(at, SENSED) guard->seen[at] = plant->matters[at] ? measured[at] : 0;
    EACH(at, STATES) {
        const float seen = guard->seen[at], turn = plant->turn[at], apart = seen - middle_of(guard->known[at]);
        const float turns = turn > 0 && fabsf(apart) < LARGEST ? turn * rintf(apart / turn) : 0;
        const Span expected = {guard->known[at].low + turns, guard->known[at].high + turns};
        sensed[at] = around(seen, plant->error[at] + ROUNDED * fabsf(seen));
        const float forgiven = FORGIVEN * plant->allowance[at] + ROUNDED * fabsf(turns);
        const Span both = narrowed(sensed[at], padded(expected, forgiven));
        guard->known[at] = narrowed(both, (Span){plant->floor[at], plant->ceiling[at]});
        agrees &= guard->known[at].low <= guard->known[at].high;
    }
    if (!agrees) EACH(at, STATES) guard->known[at] = within_stops(plant, at, sensed[at]);
    guard->is_proved &= agrees;
    guard->has_begun = 1;
}

/* Takes the check from now to where this period's command will take effect. */
static int await_effect(Check *check, const Guard *guard) {
    begin(check, guard->known);
    for (int age = PENDING - 1; age >= 0; age--) {
        apply(check->tube, check->plant, guard->sent[age]);
        if (!advance(check, lower(1, check->plant->delay - age))) return 0;
    }
    return 1;
}

static void adopt(Guard *guard, const Plan *plan) {
    memcpy(&guard->plan, plan, offsetof(Plan, steps) + plan->count * sizeof(Step));
    guard->is_proved = 1, guard->next = guard->left = 0;
}

/* This period's command, by the plan in force. */
static void follow(Guard *guard, const Plant *plant, const Rests *rests, float *command) {
    const Plan *plan = &guard->plan;
    if (guard->left > 0) {
        guard->left--;
        memcpy(command, guard->sent[0], sizeof guard->sent[0]);
        return;
    }
    const int rests_now = guard->next >= plan->count;
    const Step step = rests_now ? rest_step(rests, plan->rest, guard->next - plan->count) : plan->steps[guard->next];
    guard->left = (int)step.periods - 1;
    if (++guard->next == plan->count + rests->cycle) guard->next = plan->count;
    EACH(which, INPUTS) {
        float feedback = 0;
#if GENERATORS
        EACH(at, AXES) {
            if (step.gain[which][at] == 0) continue;
            const float reference = step.reference[at] + (rests_now && at < STATES ? plan->shift[at] : 0);
            const float offset = (at < STATES ? guard->seen[at] : guard->sent[0][at - STATES]) - reference;
            feedback += step.gain[which][at] * (at < STATES ? short_way(plant, at, offset) : offset);
        }
#endif
        command[which] = clamped(step.input[which] + feedback, plant->input_low[which], plant->input_high[which]);
    }
}

/* Notes the command that is sent, and predicts the next measurement. `check` is only room to work in. */
static void commit(Guard *guard, Check *check, const float *command) {
    const Plant *plant = check->plant;
    const float early = plant->delay - floorf(plant->delay);
    int is_bounded = 1;
    memmove(guard->sent + 1, guard->sent, PENDING * sizeof guard->sent[0]);
    memcpy(guard->sent[0], command, sizeof guard->sent[0]);
    begin(check, guard->known);
    check->is_clear = 0, check->work = 2 * (check->pieces << HALVINGS);
    for (int part = early == 0; part < 2; part++) {
        const float *in_force = guard->sent[part ? (int)plant->delay : PENDING];
        apply(check->tube, plant, in_force);
        is_bounded = is_bounded && advance(check, part ? 1 - early : early);
        for (int at = SENSED; at < STATES; at++) {
            const float target = in_force[plant->actuated[at - SENSED]];
            guard->seen[at] = target + (guard->seen[at] - target) * plant->decay[2 * (at - SENSED) + part];
        }
    }
    EACH(at, STATES) guard->known[at] = is_bounded ? check->tube->box[at] : (Span){-INFINITY, INFINITY};
}
