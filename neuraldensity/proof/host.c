/* What Python calls. It is no part of an export. */

int guard_bytes(void) { return sizeof(Guard); }

/* Each row of `rows` is a measurement, the desired command, room for the command, `acted` and `proved`, and a rescue. */
typedef struct { const Safeguard *safeguard; char *guards; float *rows; int mode, count; } Batch;

void run_batch(const Batch *batch) {
    EACH(index, batch->count) {
        Guard *guard = (Guard *)batch->guards + index;
        float *row = batch->rows + (size_t)index * (SENSED + 3 * INPUTS + 2), *command = row + SENSED + INPUTS;
        const float *rescue = command + INPUTS + 2;
        command[INPUTS] = safeguard_step(guard, batch->safeguard, batch->mode, row, row + SENSED, rescue, command);
        command[INPUTS + 1] = guard->is_proved;
    }
}

/* For each fresh start: the verdict on the backup's own plan, its flows, its steps, and its margins. */
void judge_starts(const Safeguard *safeguard, int count, const float *measured, float *found) {
    EACH(index, count) {
        Guard guard = {0};
        Search search;
        Try try;
        search.planner = (Planner){.plant = safeguard->plant, .rests = safeguard->rests, .backup = safeguard->backup};
        search.check.plant = safeguard->plant;
        search.check.pieces = safeguard->backup->pieces, search.check.work = safeguard->backup->work;
        search.plan.count = 0;
        observe(&guard, safeguard->plant, measured + index * SENSED);
        search.starts_clear = await_effect(&search.check, &guard) && search.check.is_clear;
        search.start = *search.check.tube;
        backup_input(try.command, &search.planner, &search.start);
        try_command(&search, &try);
        *found++ = try.verdict, *found++ = safeguard->backup->work - search.check.work, *found++ = search.plan.count;
        EACH(which, CONSTRAINTS) *found++ = try.margins[which];
    }
}

void bound_over(const int *code, const float *constants, const Span *variables, Form *results) {
    Region region;
    memcpy(region.span, variables, sizeof region.span);
    measure(&region);
    bound(code, constants, &region, results);
}

/* From any state and command in `box`, through one step of `periods` until `next` is in force. Each row of `found` is
 * the first centre and radius, and the last centre and arms. Of these the first AXES are what became of the radii. */
int map_step(const Plant *plant, int pieces, const Span *box, float periods, const Step *next, float *found,
    Span *swept) {
    Check check = {.plant = plant, .pieces = pieces, .work = 1 << 20};
    begin(&check, box);
    EACH(at, INPUTS) set_row(check.tube, STATES + at, box[STATES + at]);
    check.is_clear = 0;
#if GENERATORS
    check.tube->kept = AXES;
    EACH(row, AXES) {
        found[row * (GENERATORS + 3)] = check.tube->centre[row];
        found[row * (GENERATORS + 3) + 1] = check.tube->arms[row][row];
    }
    if (!advance(&check, periods - plant->delay) || !sense(check.tube, plant, next) || !advance(&check, plant->delay))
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
    memcpy(swept, check.swept, sizeof check.swept);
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
    observe(&guard, safeguard->plant, measured);
    if (!await_effect(&check, &guard)) return ENDLESS;
    return check_plan(&check, safeguard->rests, command, &reader.author, &plan);
}
