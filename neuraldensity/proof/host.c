/* What Python calls. It is no part of an export. */

int guard_bytes(void) { return sizeof(Guard); }

/* Each row of `rows` is a measurement, the desired command, room for the command and for `acted`, a rescue, and the
 * applied command. NaN stands for what is not given. `views` may be NULL. */
typedef struct { const Safeguard *safeguard; Guard *guards; float *rows; const View *views; int mode, count; } Batch;

static const float *unless_nan(const float *numbers) { return numbers[0] == numbers[0] ? numbers : NULL; }

void run_batch(const Batch *batch) {
    EACH(index, batch->count) {
        float *row = batch->rows + (size_t)index * (OUTPUTS + 4 * INPUTS + 1), *command = row + OUTPUTS + INPUTS;
        const float *rescue = command + INPUTS + 1;
        const View *view = batch->views ? batch->views + index : NULL;
        const Given given = {unless_nan(row), unless_nan(row + OUTPUTS), unless_nan(rescue + INPUTS), rescue, view};
        command[INPUTS] = safeguard_step(batch->guards + index, batch->safeguard, batch->mode, &given, command);
    }
}

/* For each fresh start: the verdict on the backup's own plan, its flows, its steps, and its margins. */
void judge_starts(const Safeguard *safeguard, int count, const float *measured, float *found) {
    EACH(index, count) {
        Guard guard = {0};
        Search search;
        Try try;
#if WINDOW
        guard.is_told = 1;
#endif
        take_in(&search, &guard, safeguard, &(Given){.measured = measured + index * SENSED});
        begin_search(&search);
        search.plan.count = 0;
        backup_input(try.command, &search.planner, &search.start);
        try_command(&search, &try);
        *found++ = try.verdict, *found++ = safeguard->backup->work - search.check.work, *found++ = search.plan.count;
        EACH(which, CONSTRAINTS) *found++ = try.margins[which];
    }
}

#if MAPS
float distance_to_map(const View *view, const Span *place, float sight) { return map_distance(view, place, sight); }
#endif

void bound_over(const int *code, const float *constants, const Span *variables, Form *results) {
    Region region;
    memcpy(region.span, variables, sizeof region.span);
    measure(&region);
    bound(code, constants, &region, results);
}

void bound_each(const int *code, const float *constants, int count, int width, const Span *variables, Form *results) {
    EACH(index, count) bound_over(code, constants, variables + index * VARIABLES, results + index * width);
}

/* From any state and command in `box`, through one step of `periods` until `next` is in force. Each row of `found` is
 * the first centre and radius, and the last centre and arms. Of these the first AXES are what became of the radii. */
int map_step(const Plant *plant, int pieces, const Span *box, float periods, const Step *next, float *found,
    Span *swept) {
    Check check = {.plant = plant, .pieces = pieces, .work = 1 << 20};
    begin(&check, box);
    EACH(at, INPUTS) set_row(check.tube, STATES + at, box[STATES + at]);
    check.trail.is_clear = 0;
#if GENERATORS
    check.tube->kept = AXES;
    EACH(row, AXES) {
        found[row * (GENERATORS + 3)] = check.tube->centre[row];
        found[row * (GENERATORS + 3) + 1] = check.tube->arms[row][row];
    }
    if (!advance(&check, periods - plant->delay) || !sense(&check, next) || !advance(&check, plant->delay))
        return 0;
    apply(check.tube, plant, next->input);
    EACH(row, AXES) {
        found[row * (GENERATORS + 3) + 2] = check.tube->centre[row];
        memcpy(found + row * (GENERATORS + 3) + 3, check.tube->arms[row], sizeof check.tube->arms[row]);
    }
#else
    (void)next;
    if (!advance(&check, periods)) return 0;
    memcpy(found, check.tube->box, AXES * sizeof(Span));
#endif
    memcpy(swept, check.trail.swept, sizeof check.trail.swept);
    return 1;
}

int allows(const Plant *plant, const Span *commands) { return is_allowed(plant, commands); }

/* Reads out a plan that is already written. */
typedef struct { Author author; Plan plan; int index; } Reader;

static int read_rest(Author *author, const Tube *tube, int rest, float *shift) {
    const Reader *reader = (Reader *)author;
    (void)tube;
    memcpy(shift, reader->plan.shift, sizeof reader->plan.shift);
    return reader->index == reader->plan.count && rest == reader->plan.rest;
}

static void read_step(Author *author, const Tube *tube, int index, Step *step) {
    Reader *reader = (Reader *)author;
    (void)tube;
    *step = reader->plan.steps[index], reader->index = index + 1;
    if (index >= reader->plan.count) step->periods = 0;
}

/* The verdict on any plan, for a plant that starts idle. */
int judge_plan(const Safeguard *safeguard, const float *measured, const float *command, const Plan *given) {
    Guard guard = {0};
    Plan plan;
    Reader reader = {{read_rest, read_step, read_step}, *given, 0};
    Check check = {.plant = safeguard->plant, .pieces = safeguard->backup->pieces, .work = 1 << 20};
    observe(&guard, &check, measured, NULL);
    if (!await_effect(&check, &guard)) return ENDLESS;
    return check_plan(&check, safeguard->rests, command, &reader.author, &plan);
}
