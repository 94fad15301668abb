/* Chooses among commands: the one nearest the desired one whose plan is accepted and whose margins fall gently. */

#define BISECTIONS 7
#define SWEEPS 12
/* A margin is taken for a straight line if its middle is off by less than this share of its fall. */
#define STRAIGHT 0.04f

/* The margin of a command is the least clearance of its plan. It may be `fast` times the backup's, and of its fall
 * below `slow` times, `share` is corrected. Both count from `buffer`. A margin that is `ample` needs no comparison. */
typedef struct {
    const float *buffer, *ample, *input_scale;
    float fast, slow, share;
} Easing;

typedef struct {
    const Plant *plant;
    const Rests *rests;
    const Backup *backup;
    const Easing *easing[2]; /* of the shield, and of the filter */
} Safeguard;

typedef struct { float command[INPUTS], margins[CONSTRAINTS], slack; int verdict; } Try;

typedef struct {
    Guard *guard;
    const Easing *easing;
    Planner planner;
    Check check;
    Tube start;
    int starts_clear;
    Plan plan;
    float levels[CONSTRAINTS], *command;
} Search;

static void try_command(Search *search, Try *try) {
    Check *check = &search->check;
    *(check->tube = check->tubes) = search->start;
    check->is_clear = search->starts_clear;
    EACH(which, CONSTRAINTS) check->margins[which] = INFINITY;
    begin_planning(&search->planner);
    try->verdict = check_plan(check, search->planner.rests, try->command, &search->planner.author, &search->plan);
    memcpy(try->margins, check->margins, sizeof try->margins);
}

/* The last command that was tried is to be sent, if it was accepted. */
static int prefer(Search *search, const Try *try) {
    if (try->verdict != ACCEPTED) return 0;
    adopt(search->guard, &search->plan);
    memcpy(search->command, try->command, sizeof try->command);
    return 1;
}

static int is_gentle(const Search *search, Try *try) {
    try->slack = INFINITY;
    EACH(which, CONSTRAINTS)
        try->slack = lower(try->slack, (try->margins[which] - search->levels[which]) / search->easing->buffer[which]);
    return try->verdict == ACCEPTED && try->slack >= 0;
}

static void set_levels(Search *search, const Try *desired, const Try *backup) {
    const Easing *easing = search->easing;
    EACH(which, CONSTRAINTS) {
        const float buffer = easing->buffer[which], best = backup->margins[which], own = desired->margins[which];
        const float early = own + easing->share * (buffer + easing->slow * (best - buffer) - own);
        const float level = higher(buffer + easing->fast * (best - buffer), early);
        /* Not quite as much as the backup gives, or a car at rest would be met with full braking. */
        search->levels[which] = lower(lower(level, best - 2e-3f * buffer), easing->ample[which]);
    }
}

/* The nearest command that would do if each margin were linear in each input's move toward the backup's. */
static void guess_nearest(Search *search, Try *guess, const Try *desired, const Try *backup) {
    float gains[INPUTS][CONSTRAINTS], ease[INPUTS], prices[CONSTRAINTS] = {0}, raw[INPUTS] = {0};
    EACH(at, INPUTS) {
        Try probe = *desired;
        const float move = (backup->command[at] - desired->command[at]) / search->easing->input_scale[at];
        probe.command[at] = backup->command[at];
        limit(probe.command, search->check.plant, NULL);
        if (move != 0) try_command(search, &probe);
        ease[at] = move != 0 && probe.verdict != ENDLESS ? 1 / (move * move + TINY) : 0;
        EACH(which, CONSTRAINTS) gains[at][which] = ease[at] > 0 ? probe.margins[which] - desired->margins[which] : 0;
    }
    EACH(sweep, SWEEPS) EACH(which, CONSTRAINTS) {
        float lacking = search->levels[which] - desired->margins[which], effect = TINY, free = 0;
        EACH(at, INPUTS) {
            const float own = ease[at] * gains[at][which] * gains[at][which];
            lacking -= gains[at][which] * clamped(raw[at], 0, 1);
            effect += own, free += (gains[at][which] > 0 ? raw[at] < 1 : raw[at] > 0) ? own : 0;
        }
        const float change = higher(-prices[which], lacking / (lacking > 0 ? higher(free, 1e-3f * effect) : effect));
        prices[which] += change;
        EACH(at, INPUTS) raw[at] += change * ease[at] * gains[at][which];
    }
    *guess = *desired;
    EACH(at, INPUTS) guess->command[at] += clamped(raw[at], 0, 1) * (backup->command[at] - desired->command[at]);
}

/* Tries the command, and lets it replace one end of the bracket. */
static int narrow(Search *search, Try *try, Try *bad, Try *good) {
    limit(try->command, search->check.plant, NULL);
    try_command(search, try);
    const int holds = is_gentle(search, try) && prefer(search, try);
    *(holds ? good : bad) = *try;
    return holds;
}

/* Interpolates, and bisects only while that is wide of the mark. A margin that is flat near the backup hides this. */
static void bisect(Search *search, Try *bad, Try *good) {
    int is_straight = good->slack > -0.1f * bad->slack;
    for (int turn = 0; turn <= BISECTIONS && search->check.work > 0; turn++) {
        const int is_graded = bad->verdict != ENDLESS && bad->slack < 0;
        const int interpolates = is_graded && (is_straight || turn == BISECTIONS);
        const float fall = good->slack - bad->slack, mean = 0.5f * (good->slack + bad->slack);
        const float share = interpolates ? lower(1, 0.002f - bad->slack / fall) : 0.5f;
        Try try;
        EACH(at, INPUTS) try.command[at] = bad->command[at] + share * (good->command[at] - bad->command[at]);
        const int holds = narrow(search, &try, bad, good);
        if (interpolates && holds && (turn || try.slack < STRAIGHT / 4 * fall)) return;
        is_straight = is_graded && fabsf(try.slack - (interpolates ? 0 : mean)) < STRAIGHT * fall;
    }
}

/* Returns 0 if no plan was accepted. The command is then the backup's. */
static int choose(Search *search, const float *wanted) {
    Try desired, backup;
    memcpy(desired.command, wanted, sizeof desired.command);
    try_command(search, &desired);
    int is_ample = prefer(search, &desired);
    EACH(which, CONSTRAINTS) is_ample &= desired.margins[which] >= search->easing->ample[which];
    if (is_ample) return 1;

    search->planner.elapsed = 0;
    backup_input(backup.command, &search->planner, &search->start);
    try_command(search, &backup);
    if (backup.verdict != ACCEPTED) {
        if (desired.verdict != ACCEPTED) memcpy(search->command, backup.command, sizeof backup.command);
        return desired.verdict == ACCEPTED;
    }
    set_levels(search, &desired, &backup);
    if (is_gentle(search, &desired)) return 1;
    prefer(search, &backup), is_gentle(search, &backup);
    if (INPUTS > 1 && desired.verdict != ENDLESS && desired.slack < 0) {
        Try guess;
        guess_nearest(search, &guess, &desired, &backup);
        narrow(search, &guess, &desired, &backup);
    }
    bisect(search, &desired, &backup);
    return 1;
}

enum { PASSING = -1, SHIELDING, FILTERING };

/* One period. Returns whether the command differs from `desired`, once that is clipped to its set. While PASSING it
 * only takes note of the command, and nothing is proved. Until a plan is accepted the command is `rescue`, or the
 * backup's if that is NULL or NaN. */
static int safeguard_step(Guard *guard, const Safeguard *safeguard, int mode, const float *measured,
    const float *desired, const float *rescue, float *command) {
    Search search;
    const int may_rescue = !guard->is_proved && rescue && rescue[0] == rescue[0];
    float wanted[INPUTS];
    const Plant *plant = safeguard->plant;
    search.guard = guard, search.command = command;
    search.planner.plant = search.check.plant = plant;
    search.planner.rests = safeguard->rests, search.planner.backup = safeguard->backup;
    search.check.pieces = safeguard->backup->pieces, search.check.work = safeguard->backup->work;
    memcpy(wanted, desired, sizeof wanted);
    limit(wanted, plant, NULL);
    observe(guard, plant, measured);
    if (mode == PASSING) {
        guard->is_proved = 0;
        memcpy(command, wanted, sizeof wanted);
    } else {
        search.easing = safeguard->easing[mode];
        search.starts_clear = await_effect(&search.check, guard) && search.check.is_clear;
        search.start = *search.check.tube;
        if (!choose(&search, wanted) && guard->is_proved) follow(guard, plant, safeguard->rests, command);
        if (may_rescue && !guard->is_proved) memcpy(command, rescue, sizeof wanted), limit(command, plant, NULL);
    }
    commit(guard, &search.check, command);
    int acted = 0;
    EACH(at, INPUTS) acted |= command[at] != wanted[at];
    return acted;
}
