/* Whether a plan keeps the plant clear for ever. */

/* For `periods`, the command is input + gain . ((measurement, last command) - reference), as it is at their start. */
typedef struct {
    float periods, input[INPUTS];
#if GENERATORS
    float reference[AXES], gain[INPUTS][AXES];
#endif
} Step;

/* Where plans may end. Without feedback that is one input, which is held for ever. With it, each rest is a cycle of
 * steps, which rest.py has proved to keep within `swept` whatever meets its conditions at the cycle's start. */
typedef struct {
    int count, cycle;
    const float *steps; /* count x cycle of them */
    const float *swept; /* count x STATES spans */
    const float *commands; /* count x INPUTS spans, which their commands keep to */
    const float *conditions; /* AXES weights, and the span that their product with (row - reference) must lie in */
    const int *first; /* each rest's first condition, and the end of the last */
    const float *fading; /* NULL, or for each axis of a halt: how near 0 it must be, and how far it can then move */
} Rests;

/* After its steps comes one of the rests, moved by `shift`. */
typedef struct { int count, rest; float shift[STATES]; Step steps[STEPS]; } Plan;

#define HALVINGS 3
/* A measurement may lie this many allowances from the prediction. That forgives a simulator's integration error. */
#define FORGIVEN 4
#define CONDITIONS_IN_A_FLOW 32 /* by their cost */

/* Of the way that a tube has come. */
typedef struct {
    int is_clear;
    float elapsed;
    Span swept[STATES];
#if DISTANCES
    float nearest[SOURCES]; /* from where it stands */
#endif
} Trail;

typedef struct {
    const Plant *plant;
    Tube tubes[2], *tube;
    Trail trail;
    int pieces; /* into which each step is cut at least */
    int work; /* the flows that are left to spend */
    int is_watching; /* the clearance; a mere prediction does not */
    float margins[CONSTRAINTS]; /* the least at the ends of the flows so far; no proof rests on them */
    float doubt[STATES]; /* adds to the actuators' errors at the start, and fades as their gaps do */
#if DISTANCES
    Scene scene;
#endif
} Check;

static inline Tube *spare_of(Check *check) { return check->tubes + (check->tube == check->tubes); }

static void begin(Check *check, const Span *states) {
    memset(check->tube = check->tubes, 0, sizeof(Tube));
    EACH(at, STATES) set_row(check->tube, at, check->trail.swept[at] = states[at]);
    EACH(which, CONSTRAINTS) check->margins[which] = INFINITY;
    check->trail.is_clear = 1, check->trail.elapsed = 0;
#if DISTANCES
    if (check->is_watching) look(check->trail.nearest, &check->scene, check->plant, states);
#endif
}

static void clearance_in(Form *found, Region *region, const Plant *plant) {
    measure(region);
    bound(plant->clearance, plant->constants, region, found);
}

/* Lower bounds on each clearance during a flow and at its end, and the trail as it would then be. */
static void watch(float *throughout, float *at_end, Trail *trail, const Check *check, Stride *stride, const Tube *to,
    float time) {
    const Plant *plant = check->plant;
    trail->elapsed += time;
#if DISTANCES
    Form found[CONSTRAINTS];
    float along[SOURCES];
    look(trail->nearest, &check->scene, plant, to->box);
    look_along(along, check->trail.nearest, trail->nearest, plant, stride, time);
    set_distances(&stride->region, &check->scene, plant, along, trail->elapsed);
#endif
    clearances(throughout, at_end, check->margins, plant, stride, check->tube, to);
#if DISTANCES
    int is_enough = 1;
    EACH(which, CONSTRAINTS) is_enough &= at_end[which] >= higher(0, check->margins[which]);
    if (is_enough) return;
    begin_region(&stride->region, plant, to->box);
    set_distances(&stride->region, &check->scene, plant, trail->nearest, trail->elapsed);
    clearance_in(found, &stride->region, plant);
    EACH(which, CONSTRAINTS) at_end[which] = higher(at_end[which], found[which].span.low);
#endif
}

/* Returns 0 if the tube cannot be bounded. A flow is halved while that may be all that it lacks. */
static int advance(Check *check, float periods) {
    const int parts = check->pieces << HALVINGS;
    for (int left = periods > 0 ? parts : 0, size = 1 << HALVINGS; left > 0;) {
        Stride stride;
        Tube *next = spare_of(check);
        Trail trail = check->trail;
        float throughout[CONSTRAINTS], at_end[CONSTRAINTS] = {0};
        if (check->work-- <= 0) return 0;
        const float time = periods * check->plant->period * size / parts;
        const int is_bounded = flow(next, &stride, check->plant, check->tube, time);
        int is_clear = is_bounded, may_be_clear = check->trail.is_clear;
        if (is_bounded && check->is_watching) {
            watch(throughout, at_end, &trail, check, &stride, next, time);
            EACH(which, CONSTRAINTS) is_clear &= throughout[which] >= 0, may_be_clear &= at_end[which] >= 0;
        }
        if (size > 1 && !is_clear && (may_be_clear || !is_bounded)) {
            size /= 2;
            continue;
        }
        if (!is_bounded) return 0;
        if (GENERATORS) is_clear &= is_modelled(check->plant, stride.swept); /* or an estimate might err by more */
        check->tube = next, check->trail = trail, check->trail.is_clear &= is_clear, left -= size;
        EACH(which, CONSTRAINTS) check->margins[which] = lower(check->margins[which], at_end[which]);
        EACH(at, STATES) check->trail.swept[at] = hull(check->trail.swept[at], stride.swept[at]);
    }
    return 1;
}

/* How far the command that is sent may lie from one in `span`: it is rounded, and clipped to its set. */
static float rounding_of_input(const Plant *plant, int at, Span span) {
    const float middle = 0.5f * (plant->input_low[at] + plant->input_high[at]);
    return 2 * ROUNDED * size_of(span) + (plant->is_ball ? 1e-5f * reach_of(span, middle) : 0);
}

static int is_allowed(const Plant *plant, const Span *commands) {
    float square = 0;
    EACH(at, INPUTS) {
        const Span limits = {plant->input_low[at], plant->input_high[at]};
        const float share = 2 * reach_of(commands[at], middle_of(limits)) / (limits.high - limits.low);
        if (!plant->is_ball && !(commands[at].low >= limits.low && commands[at].high <= limits.high)) return 0;
        square += share * share;
    }
    return !plant->is_ball || square <= 1 + 5e-6f;
}

/* Puts `input` in force, with the feedback that is waiting. Returns 0 if that may exceed the limits. */
static int apply(Tube *tube, const Plant *plant, const float *input) {
    Span commands[INPUTS];
    EACH(at, INPUTS) {
        const Span feedback = tube->box[AXES + at];
        commands[at] = (Span){input[at] + feedback.low, input[at] + feedback.high};
        const float rounding = rounding_of_input(plant, at, commands[at]) + ROUNDED * size_of(feedback);
        tube->box[STATES + at] = padded(commands[at], rounding);
#if GENERATORS
        tube->centre[STATES + at] = input[at] + tube->centre[AXES + at];
        memcpy(tube->arms[STATES + at], tube->arms[AXES + at], sizeof tube->arms[0]);
        set_row(tube, AXES + at, (Span){0, 0});
        widen(tube, STATES + at, rounding + ROUNDED * fabsf(tube->centre[STATES + at]));
#endif
    }
    return is_allowed(plant, commands);
}

static Step rest_step(const Rests *rests, int rest, int phase) {
    Step step;
    memcpy(&step, rests->steps + (rest * rests->cycle + phase) * (sizeof step / sizeof(float)), sizeof step);
    return step;
}

/* Of a box of states and commands. It is for ever, so that a mover may be anywhere. */
static int is_clear_in(const Check *check, const Span *box) {
    Region region;
    Form found[CONSTRAINTS];
    int is_clear = 1;
    begin_region(&region, check->plant, box);
#if DISTANCES
    float nearest[SOURCES];
    look(nearest, &check->scene, check->plant, box);
    set_distances(&region, &check->scene, check->plant, nearest, INFINITY);
#endif
    clearance_in(found, &region, check->plant);
    EACH(which, CONSTRAINTS) is_clear &= found[which].span.low >= 0;
    return is_clear;
}

/* Verdicts: it finds no rest, it may meet danger, or it is proved. */
enum { ENDLESS, UNCLEAR, ACCEPTED };

#if GENERATORS
static float doubt_now(const Check *check, int at) {
    if (at < SENSED || check->doubt[at] == 0) return 0;
    const float *decay = check->plant->decay + 2 * (at - SENSED);
    /* It fades only after any unknown command. */
    const float periods = higher(0, check->trail.elapsed / check->plant->period - PENDING);
    return 1.01f * check->doubt[at] * expf(logf(decay[0] * decay[1] + TINY) * periods);
}

/* The feedback that `step` will add, from a measurement that is taken now. */
static int sense(Check *check, const Step *step) {
    const Plant *plant = check->plant;
    Tube *tube = check->tube;
    float apart[AXES], errors[AXES] = {0};
    EACH(at, AXES) apart[at] = reach_of(tube->box[at], step->reference[at]);
    EACH(at, INPUTS) errors[STATES + at] = rounding_of_input(plant, at, tube->box[STATES + at]);
    EACH(at, STATES) {
        errors[at] = plant->error[at] + doubt_now(check, at) + 2 * ROUNDED * plant->far[at];
        /* The loop takes the short way round. */
        if (plant->turn[at] > 0 && !(apart[at] + errors[at] < 0.49f * plant->turn[at])) return 0;
    }
    make_room(tube, INPUTS);
    EACH(input, INPUTS) {
        const float *gain = step->gain[input];
        float arms[GENERATORS], centre = 0, noise = TINY, rounding = 0;
        EACH(at, AXES) {
            const float offset = tube->centre[at] - step->reference[at];
            centre += gain[at] * offset;
            noise += fabsf(gain[at]) * (errors[at] + SUMMED * (apart[at] + errors[at]));
            rounding += SUMMED * fabsf(gain[at]) * (fabsf(offset) + tube->extent[at]);
        }
        tube->box[AXES + input] = padded(project(tube, gain, step->reference, AXES), noise);
        mix(arms, tube, gain, AXES);
        memcpy(tube->arms[AXES + input], arms, sizeof arms);
        tube->centre[AXES + input] = centre;
        widen(tube, AXES + input, noise + rounding);
    }
    return 1;
}

/* From the measurement for the rest's first step. The dynamics must not notice `shift`. */
static int comes_to_rest(Check *check, const Rests *rests, int rest, const float *shift) {
    const Plant *plant = check->plant;
    Step step = rest_step(rests, rest, 0);
    Span swept[AXES];
    EACH(at, STATES) {
        const float *own = rests->swept + 2 * (rest * STATES + at), turn = plant->turn[at];
        const int is_turned = turn > 0 && shift[at] == turn * rintf(shift[at] / turn);
        if (!(shift[at] == 0 || plant->is_free[at] || is_turned)) return ENDLESS;
        swept[at] = outward((Span){own[0] + shift[at], own[1] + shift[at]}, ROUNDED);
        if (!(size_of(swept[at]) < plant->far[at] && fabsf(shift[at]) < plant->far[at])) return ENDLESS;
        if (!(swept[at].low > plant->floor[at] && swept[at].high < plant->ceiling[at])) return ENDLESS;
        if (!(doubt_now(check, at) <= plant->allowance[at])) return ENDLESS;
        step.reference[at] += shift[at];
    }
    memcpy(swept + STATES, rests->commands + 2 * rest * INPUTS, INPUTS * sizeof(Span));
    if (!check->trail.is_clear || !is_clear_in(check, swept) || !is_modelled(plant, swept)) return UNCLEAR;
    /* With delay the tube must go on while the command is on its way, and may be needed again as it is. */
    Check trial = *check;
    trial.tube = trial.tubes + (check->tube - check->tubes);
    const int is_in = sense(&trial, &step) && advance(&trial, plant->delay) && apply(trial.tube, plant, step.input);
    check->work = trial.work;
    if (!is_in) return ENDLESS;
    for (int index = rests->first[rest]; index < rests->first[rest + 1]; index++) {
        const float *weights = rests->conditions + index * (AXES + 2);
        float rounding = 0;
        if (index % CONDITIONS_IN_A_FLOW == 0 && check->work-- <= 0) return ENDLESS;
        EACH(at, STATES) rounding += fabsf(weights[at]) * ROUNDED * fabsf(step.reference[at]);
        const Span found = padded(project(trial.tube, weights, step.reference, AXES), rounding);
        if (!(found.low >= weights[AXES] && found.high <= weights[AXES + 1])) return ENDLESS;
    }
    EACH(at, STATES) check->trail.swept[at] = hull(trial.trail.swept[at], swept[at]);
    return trial.trail.is_clear ? ACCEPTED : UNCLEAR;
}
#else
/* Where the speeds only fade, fading.py has proved how far the plant can still go. */
static int fade(Tube *tube, const float *fading) {
    EACH(at, STATES) {
        const float entry = fading[2 * at];
        if (!(size_of(tube->box[at]) <= entry)) return 0;
        tube->box[at] = isinf(entry) ? padded(tube->box[at], fading[2 * at + 1]) : (Span){-entry, entry};
    }
    return 1;
}

/* Each face through which a run might leave the box is moved out to its stop or to infinity, until there is none. */
static void spread_out(Tube *tube, const Plant *plant) {
    for (int face = 0, held = 0; held < 2 * STATES; face = (face + 1) % (2 * STATES), held++) {
        const int at = face / 2, is_high = face % 2;
        float *end = is_high ? &tube->box[at].high : &tube->box[at].low;
        const float stop = is_high ? plant->ceiling[at] : plant->floor[at];
        if (*end == stop) continue;
        Region region;
        Form rates[STATES];
        begin_region(&region, plant, tube->box);
        region.span[at] = (Span){*end, *end};
        measure(&region);
        bound(plant->dynamics, plant->constants, &region, rates);
        if (!(is_high ? rates[at].span.high <= 0 : rates[at].span.low >= 0)) *end = stop, held = 0;
    }
}

static int comes_to_rest(Check *check, const Rests *rests, int rest, const float *shift) {
    const Step step = rest_step(rests, rest, 0);
    Tube *tube = spare_of(check);
    *tube = *check->tube, (void)shift;
    if (!apply(tube, check->plant, step.input) || (rests->fading && !fade(tube, rests->fading))) return ENDLESS;
    if (!rests->fading) spread_out(tube, check->plant), check->work -= 2;
    if (!check->trail.is_clear || !is_clear_in(check, tube->box)) return UNCLEAR;
    EACH(at, STATES) check->trail.swept[at] = hull(check->trail.swept[at], tube->box[at]);
    return ACCEPTED;
}
#endif

/* Whoever writes a plan sees the tube so far, and is trusted with nothing. */
typedef struct Author Author;
struct Author {
    int (*offers_rest)(Author *, const Tube *, int rest, float *shift);
    void (*feedback)(Author *, const Tube *, int index, Step *);
    void (*input)(Author *, const Tube *, int index, Step *);
};

/* The tube stands where `command` will take effect. That lasts for one period, and then the plan begins. An unclear
 * plan is followed to its end all the same, so that its margins say how much it lacks; a scene's would not. */
static int check_plan(Check *check, const Rests *rests, const float *command, Author *author, Plan *plan) {
    const Plant *plant = check->plant;
    const float lead = GENERATORS ? plant->delay : 0; /* from a step's measurement until it takes effect */
    if (!apply(check->tube, plant, command) || !advance(check, 1)) return ENDLESS;
    for (plan->count = 0;; plan->count++) {
        const int can_sense = plan->count > 0 || lead == 0; /* the first measurement is already past */
        for (plan->rest = 0; can_sense && plan->rest < rests->count; plan->rest++) {
            if (!author->offers_rest(author, check->tube, plan->rest, plan->shift)) continue;
            const int found = comes_to_rest(check, rests, plan->rest, plan->shift);
            if (found == ACCEPTED || (found == UNCLEAR && (!check->trail.is_clear || rests->fading))) return found;
        }
        if (DISTANCES > 0 && !check->trail.is_clear) return UNCLEAR;
        if (plan->count == STEPS) return ENDLESS;
        Step *step = plan->steps + plan->count;
#if GENERATORS
        author->feedback(author, check->tube, plan->count, step);
        if (!can_sense) memset(step->gain, 0, sizeof step->gain);
        else if (!sense(check, step) || !advance(check, lead)) return ENDLESS;
#endif
        author->input(author, check->tube, plan->count, step);
        if (!(step->periods >= higher(1, lead) && step->periods <= 1e6f && step->periods == floorf(step->periods)))
            return ENDLESS;
        if (!apply(check->tube, plant, step->input) || !advance(check, step->periods - lead)) return ENDLESS;
    }
}
