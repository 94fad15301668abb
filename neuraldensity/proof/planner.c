/* Writes plans, one step ahead of the checker. A fault here can cost a plan, and never safety. */

#define WIDTH 32
#define FEATURES (2 * STATES)
#define SIGHT 3.0f
#define MOST_FEEDBACK (planner->plant->is_ball ? 0.45f / sqrtf(INPUTS) : 0.45f) /* of an input's range */

/* The backup is a linear law that leads to rest, and a network that keeps it clear on the way. */
typedef struct {
    const float *home, *home_input, *law;
    const float *middle, *scale; /* of the network's inputs */
    const float *weights; /* NULL, or each layer's transposed matrix and then its bias */
    const float *lean; /* the side of the tube at which the backup is asked, from 0 to 1 */
    const float *pinned; /* the stop at which an axis ends, or NaN */
    const float *settling; /* from the states' offsets from home to the place where each free axis will rest */
    const float *entries; /* how near each rest's first reference a tube must be for a try */
    const float *state_cost, *input_cost, *cost_to_go; /* of the feedback's Riccati recursion */
    float guided; /* the periods after which the network has no say */
    float first_hold, hold;
    int pieces, work;
    const float *guide; /* NULL, or the layers of the network in guide.c */
    float guide_reach, guide_time; /* about the plant's way to rest, and how far the guide looks ahead */
} Backup;

typedef struct {
    Author author;
    const Plant *plant;
    const Rests *rests;
    const Backup *backup;
    float elapsed;
    float resting[CONSTRAINTS]; /* the clearance of the snuggest rest, where one was last offered */
    int offers; /* of rests, since the last step */
#if GENERATORS
    float cost_to_go[STATES][STATES];
#endif
} Planner;

/* SiLU to 1e-4, without the C library. */
static inline float activation(float x) {
    const float y = clamped(0.5f * x, -4.97f, 4.97f), s = y * y;
    return 0.5f * x * (1 + y * (135135 + s * (17325 + s * (378 + s))) / (135135 + s * (62370 + s * (3150 + s * 28))));
}

static inline const float *layer(float *restrict out, const float *in, const float *weights, int inputs, int outputs) {
    EACH(unit, outputs) out[unit] = weights[inputs * outputs + unit];
    EACH(at, inputs) EACH(unit, outputs) out[unit] += in[at] * weights[at * outputs + unit];
    return weights + (inputs + 1) * outputs;
}

static float nearest_choice(const Plant *plant, int at, float input) {
    const int first = plant->first_choice[at], end = plant->first_choice[at + 1];
    float found = first < end ? plant->choices[first] : input;
    for (int next = first + 1; next < end; next++)
        if (input > 0.5f * (plant->choices[next - 1] + plant->choices[next])) found = plant->choices[next];
    return found;
}

/* Into the inputs that leave room for `feedback`, if there is any. */
static void limit(float *input, const Plant *plant, const Span *feedback) {
    float square = 0, mixed = 0, reserved = 0;
    const float radius = 0.5f * (plant->input_high[0] - plant->input_low[0]);
    EACH(at, INPUTS) {
        const Span limits = {plant->input_low[at], plant->input_high[at]};
        const float offset = input[at] - middle_of(limits);
        const float room = feedback && size_of(feedback[at]) > 0 ? size_of(feedback[at]) + SUMMED * size_of(limits) : 0;
        if (!plant->is_ball) input[at] = clamped(input[at], limits.low + room, limits.high - room);
        if (plant->choices) input[at] = nearest_choice(plant, at, input[at]);
        square += offset * offset, mixed += fabsf(offset) * room, reserved += room * room;
    }
    if (!plant->is_ball || square + 2 * mixed + reserved <= radius * radius * (1 + 2e-6f)) return;
    const float share = (sqrtf(mixed * mixed + square * (radius * radius - reserved)) - mixed) / square;
    EACH(at, INPUTS) {
        const float middle = 0.5f * (plant->input_low[at] + plant->input_high[at]);
        input[at] = middle + (input[at] - middle) * share * (1 - 1e-6f);
    }
}

static void backup_input(float *input, const Planner *planner, const Tube *tube) {
    const Backup *backup = planner->backup;
    const Plant *plant = planner->plant;
    float state[STATES], features[FEATURES], first[WIDTH], second[WIDTH], added[INPUTS] = {0};
    EACH(at, STATES) state[at] = tube->box[at].low + backup->lean[at] * (tube->box[at].high - tube->box[at].low);
    if (backup->weights && planner->elapsed < backup->guided) {
        EACH(at, STATES) {
            const float scaled = (state[at] - backup->middle[at]) * backup->scale[at];
            features[at] = plant->turn[at] > 0 ? 2 * sinf(scaled) : clamped(scaled, -SIGHT, SIGHT);
            features[STATES + at] = plant->turn[at] > 0 ? 2 * cosf(scaled) : 0;
        }
        const float *weights = layer(first, features, backup->weights, FEATURES, WIDTH);
        EACH(unit, WIDTH) first[unit] = activation(first[unit]);
        weights = layer(second, first, weights, WIDTH, WIDTH);
        EACH(unit, WIDTH) second[unit] = activation(second[unit]);
        layer(added, second, weights, WIDTH, INPUTS);
    }
    EACH(which, INPUTS) {
        const float radius = 0.5f * (plant->input_high[which] - plant->input_low[which]);
        input[which] = backup->home_input[which] + added[which] * radius;
        EACH(at, STATES)
            input[which] += backup->law[which * STATES + at] * short_way(plant, at, state[at] - backup->home[at]);
        if (!(fabsf(input[which]) < LARGEST)) input[which] = plant->idle[which];
    }
    limit(input, plant, tube->box + AXES);
}

#if GENERATORS
/* At a stop an axis no longer answers the feedback. */
static void keep_off_stops(float *input, const Planner *planner, const Tube *tube) {
    const Plant *plant = planner->plant;
    const float time = planner->backup->hold * plant->period;
    EACH(at, STATES) {
        if (isinf(plant->floor[at])) continue;
        const float *slope = tube->slope[at] + STATES;
        float move = middle_of(tube->rate[at]), unsure = 0, square = TINY;
        EACH(which, INPUTS) {
            move += slope[which] * (input[which] - middle_of(tube->box[STATES + which]));
            unsure += fabsf(slope[which]) * size_of(tube->box[AXES + which]), square += slope[which] * slope[which];
        }
        const float gap = 10 * plant->allowance[at];
        const float most = (plant->ceiling[at] - gap - tube->box[at].high) / time - unsure;
        const float least = (plant->floor[at] + gap - tube->box[at].low) / time + unsure;
        if (least < most) EACH(which, INPUTS)
            input[which] += (clamped(move, least, most) - move) * slope[which] / square;
    }
    limit(input, plant, tube->box + AXES);
}
#endif

static int lacks_room_to_rest(const Planner *planner) {
    EACH(which, CONSTRAINTS) if (planner->resting[which] < 0) return 1;
    return 0;
}

static void write_input(Author *author, const Tube *tube, int index, Step *step) {
    Planner *planner = (Planner *)author;
    const Backup *backup = planner->backup;
    backup_input(step->input, planner, tube);
#if GENERATORS
    keep_off_stops(step->input, planner, tube);
#endif
    step->periods = index ? clamped(floorf(planner->elapsed), backup->first_hold, backup->hold) : backup->first_hold;
    /* The plant has settled, and nothing will lead it away. */
    if (planner->offers == planner->rests->count && planner->elapsed >= backup->guided && lacks_room_to_rest(planner))
        step->periods = 0;
    planner->elapsed += step->periods, planner->offers = 0;
}

#if GENERATORS
/* What `time` makes of the states and a held input, by the last step's slopes. */
static void discretise(float motion[STATES][AXES], const Tube *tube, float time) {
    float term[STATES][AXES];
    EACH(row, STATES) EACH(at, AXES) motion[row][at] = (row == at) + (term[row][at] = time * tube->slope[row][at]);
    for (int order = 2; order <= 6; order++) {
        float next[STATES][AXES] = {{0}};
        EACH(row, STATES) EACH(k, STATES) EACH(at, AXES)
            next[row][at] += time / order * tube->slope[row][k] * term[k][at];
        EACH(row, STATES) EACH(at, AXES) motion[row][at] += term[row][at] = next[row][at];
    }
}

/* One turn of the Riccati recursion at each step follows the plant's changing slopes without a backward pass. */
static void write_feedback(Author *author, const Tube *tube, int index, Step *step) {
    Planner *planner = (Planner *)author;
    const Backup *backup = planner->backup;
    float motion[STATES][AXES], weighed[STATES][AXES] = {{0}}, costs[AXES][AXES] = {{0}};
    (void)index;
    discretise(motion, tube, backup->hold * planner->plant->period);
    EACH(row, STATES) EACH(k, STATES) EACH(at, AXES) weighed[row][at] += planner->cost_to_go[row][k] * motion[k][at];
    EACH(k, STATES) EACH(row, AXES) EACH(at, AXES) costs[row][at] += motion[k][row] * weighed[k][at];
    EACH(at, AXES) costs[at][at] += at < STATES ? backup->state_cost[at] : backup->input_cost[at - STATES];
    for (int pivot = STATES; pivot < AXES; pivot++) {
        const float scale = 1 / costs[pivot][pivot];
        EACH(at, AXES) costs[pivot][at] *= scale;
        EACH(row, AXES) {
            const float share = row == pivot ? 0 : costs[row][pivot];
            EACH(at, AXES) costs[row][at] -= share * costs[pivot][at];
        }
    }
    EACH(row, STATES) EACH(at, STATES) planner->cost_to_go[row][at] = 0.5f * (costs[row][at] + costs[at][row]);
    /* The feedback is on the state that its command will meet. */
    if (planner->plant->delay > 0) discretise(motion, tube, planner->plant->delay * planner->plant->period);
    else EACH(row, STATES) EACH(at, AXES) motion[row][at] = row == at;
    memset(step->gain, 0, sizeof step->gain);
    EACH(which, INPUTS) EACH(k, STATES) EACH(at, AXES)
        step->gain[which][at] -= costs[STATES + which][k] * motion[k][at];
    EACH(at, AXES) step->reference[at] = tube->centre[at];
    /* Where the tube or the sensors' error would ask for too much, there is less feedback, and the backup keeps some say. */
    EACH(which, INPUTS) {
        const float most = MOST_FEEDBACK * (planner->plant->input_high[which] - planner->plant->input_low[which]);
        float asked = size_of(project(tube, step->gain[which], step->reference, AXES));
        EACH(at, STATES) asked += fabsf(step->gain[which][at]) * planner->plant->error[at];
        if (asked > most) EACH(at, AXES) step->gain[which][at] *= most / asked;
    }
}

/* A plan whose rest does not fit is told how much it lacks. Otherwise the search could not tell which input to move,
 * and would take all of them toward the backup's. */
static void note_offer(Planner *planner, const float *shift) {
    const Plant *plant = planner->plant;
    int is_movable = 0;
    EACH(at, STATES) is_movable |= plant->is_free[at];
    if (!is_movable || DISTANCES > 0 || planner->offers++) return;
    EACH(rest, planner->rests->count) {
        const float *swept = planner->rests->swept + 2 * rest * STATES;
        Span box[AXES];
        Region region;
        Form found[CONSTRAINTS];
        EACH(at, STATES) box[at] = (Span){swept[2 * at] + shift[at], swept[2 * at + 1] + shift[at]};
        memcpy(box + STATES, planner->rests->commands + 2 * rest * INPUTS, INPUTS * sizeof(Span));
        begin_region(&region, plant, box);
        clearance_in(found, &region, plant);
        EACH(at, CONSTRAINTS) planner->resting[at] = higher(rest ? planner->resting[at] : -INFINITY, found[at].span.low);
    }
}

static int offers_rest(Author *author, const Tube *tube, int rest, float *shift) {
    Planner *planner = (Planner *)author;
    const Plant *plant = planner->plant;
    const Step step = rest_step(planner->rests, rest, 0);
    float offsets[STATES];
    EACH(at, STATES) offsets[at] = short_way(plant, at, tube->centre[at] - step.reference[at]);
    EACH(at, STATES) {
        const float apart = tube->centre[at] - step.reference[at], turn = plant->turn[at];
        shift[at] = plant->is_free[at] ? apart : turn > 0 ? turn * rintf(apart / turn) : 0;
        if (plant->is_free[at]) EACH(k, STATES)
            shift[at] += planner->backup->settling[(rest * STATES + at) * STATES + k] * offsets[k];
        if (!(reach_of(tube->box[at], step.reference[at] + shift[at]) < planner->backup->entries[rest * STATES + at]))
            return 0;
    }
    note_offer(planner, shift);
    return 1;
}
#else
static int offers_rest(Author *author, const Tube *tube, int rest, float *shift) {
    const float *pinned = ((Planner *)author)->backup->pinned;
    (void)rest;
    EACH(at, STATES) {
        shift[at] = 0;
        if (pinned[at] == pinned[at] && !(tube->box[at].low == pinned[at] && tube->box[at].high == pinned[at]))
            return 0;
    }
    return 1;
}
#endif

static void begin_planning(Planner *planner) {
    planner->author = (Author){offers_rest, NULL, write_input};
    planner->elapsed = 0, planner->offers = 0;
    EACH(which, CONSTRAINTS) planner->resting[which] = INFINITY;
#if GENERATORS
    planner->author.feedback = write_feedback;
    memcpy(planner->cost_to_go, planner->backup->cost_to_go, sizeof planner->cost_to_go);
#endif
}
