/* Chooses among commands: the one nearest the desired one whose plan is accepted and whose margins fall gently. */

#define TRIES 8
#define SWEEPS 12
/* In shares of the way from a refused command to one that holds. */
#define FIRST_STRIDE 0.06f
#define NEAR_ENOUGH (DISTANCES > 0 ? 0.02f : 0.004f)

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
    int patience; /* the plausible periods after which measurements are trusted again */
} Safeguard;

typedef struct { float command[INPUTS], margins[CONSTRAINTS], slack; int verdict; } Try;

typedef struct {
    Guard *guard;
    const Easing *easing;
    Planner planner;
    Check check;
    Tube start;
    Trail trail;
    Plan plan;
    float levels[CONSTRAINTS], *command;
} Search;

static void try_command(Search *search, Try *try) {
    Check *check = &search->check;
    *(check->tube = check->tubes) = search->start;
    check->trail = search->trail;
    /* A scene's margins are dear, and those beyond the ample ones are not worked out. */
    EACH(which, CONSTRAINTS)
        check->margins[which] = DISTANCES > 0 && search->easing ? search->easing->ample[which] : INFINITY;
    begin_planning(&search->planner);
    try->verdict = check_plan(check, search->planner.rests, try->command, &search->planner.author, &search->plan);
    memcpy(try->margins, check->margins, sizeof try->margins);
    if (try->verdict == ACCEPTED || !lacks_room_to_rest(&search->planner)) return;
    try->verdict = UNCLEAR;
    EACH(which, CONSTRAINTS) try->margins[which] = lower(try->margins[which], search->planner.resting[which]);
}

/* The last command that was tried is to be sent, if it was accepted. */
static int prefer(Search *search, const Try *try) {
    if (try->verdict != ACCEPTED) return 0;
    adopt(search->guard, &search->plan, &search->check, try->command);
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

typedef struct { float share, slack; } Point;

/* The slack is NaN where it says nothing of how far off the mark is. */
static Point point_of(const Search *search, const Try *try, float share) {
    const int is_graded = try->verdict == ACCEPTED || (try->verdict == UNCLEAR && try->slack < 0);
    return (Point){share, is_graded && !search->check.plant->choices ? try->slack : NAN};
}

/* Where the line through two tries meets the mark, if it rises. */
static float crossing(Point first, Point second, float otherwise) {
    const float slope = (second.slack - first.slack) / (second.share - first.share);
    return slope > 0 ? first.share - first.slack / slope : otherwise;
}

static float share_of_last(const Search *search, const Try *from, const Try *to) {
    float along = 0, square = TINY;
    EACH(at, INPUTS) {
        const float move = to->command[at] - from->command[at];
        along += move * (search->guard->sent[0][at] - from->command[at]), square += move * move;
    }
    return along / square;
}

/* It begins at the last command, so that a period with little work to spare goes on where the last one stopped.
 * A margin is a minimum, and so is nearly concave: the mark lies before the chord between a try that fails and one
 * that holds, and beyond the line through two of a kind. Where no such line tells, the strides grow until they halve. */
static void close_in(Search *search, Try *bad, Try *good) {
    const Try from = *bad, to = *good;
    Point ends[2] = {point_of(search, bad, 0), point_of(search, good, 1)};
    float share = share_of_last(search, bad, good), stride = FIRST_STRIDE, lines[2] = {0, 0};
    if (!(share > NEAR_ENOUGH && share < 1 - NEAR_ENOUGH))
        share = lower(crossing(ends[0], ends[1], 1) + NEAR_ENOUGH / 4, 0.5f), stride = 1;
    for (int turn = 0; turn < TRIES && search->check.work > 0; turn++, stride *= 2) {
        Try try;
        EACH(at, INPUTS) try.command[at] = from.command[at] + share * (to.command[at] - from.command[at]);
        const int holds = narrow(search, &try, bad, good);
        const Point found = point_of(search, &try, share);
        lines[holds] = crossing(found, ends[holds], 0), ends[holds] = found;
        float low = ends[0].share;
        EACH(kind, 2) if (lines[kind] < ends[1].share) low = higher(low, lines[kind]);
        if (ends[1].share - low < NEAR_ENOUGH) return;
        const float chord = crossing(ends[0], ends[1], ends[1].share) + NEAR_ENOUGH / 4;
        const float gap = higher(lower(chord, ends[1].share) - low, NEAR_ENOUGH / 4);
        /* The work may end before the next try, so the one after a failure is to hold. */
        if (low > ends[0].share) share = low + (!holds && gap < FIRST_STRIDE ? gap : 0.25f * gap + NEAR_ENOUGH / 4);
        else share = lower(chord, clamped(0.5f * (low + ends[1].share), share - stride, share + stride));
    }
}

/* A scene's margins jump, so no line predicts them. Each input is moved alone, and the nearest that serves is kept. */
static void try_each_input(Search *search, const Try *desired, Try *good) {
    const Try backup = *good;
    float nearest = INFINITY;
    EACH(at, INPUTS) {
        Try try = *desired, bad;
        const float move = fabsf(backup.command[at] - desired->command[at]) / search->easing->input_scale[at];
        try.command[at] = backup.command[at];
        if (move > 0 && move < nearest && narrow(search, &try, &bad, good)) nearest = move;
    }
}

/* Whether the command may hold the plant where it is, with each push at that share of its range. */
static int holds_still(const Search *search, const float *command, float share) {
    const Plant *plant = search->check.plant;
    const Span *known = search->guard->known;
    Region region;
    Form rates[STATES];
    int is_still = 1;
    EACH(at, SENSED) region.span[at] = known[at];
    EACH(at, INPUTS) region.span[STATES + at] = around(command[at], 0);
    for (int at = SENSED; at < STATES; at++) region.span[at] = region.span[STATES + plant->actuated[at - SENSED]];
    EACH(at, PUSHES)
        region.span[AXES + at] = around(plant->push_low[at] + share * (plant->push_high[at] - plant->push_low[at]), 0);
    measure(&region);
    bound(plant->dynamics, plant->constants, &region, rates);
    EACH(at, SENSED) {
        const Span rate = padded(rates[at].span, 0.01f * plant->allowance[at] / plant->period);
        is_still &= rate.low <= 0 || known[at].high >= plant->ceiling[at];
        is_still &= rate.high >= 0 || known[at].low <= plant->floor[at];
    }
    return is_still;
}

/* For a plant that has no plan: a backup must not drive off one that stands clear, and that nothing can move. It may
 * creep unseen, so it must be clear by twice what is unknown. A speed that is only estimated may be anything. */
static int rests_safely(const Search *search, const float *command) {
    const Span *known = search->guard->known;
    Span wide[AXES];
    EACH(at, STATES) wide[at] = padded(known[at], 0.5f * (known[at].high - known[at].low));
    EACH(at, INPUTS) wide[STATES + at] = around(command[at], 0);
    return holds_still(search, command, 0) && holds_still(search, command, 1) && is_clear_in(&search->check, wide);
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
    if (is_gentle(search, &desired) || (desired.verdict == ACCEPTED && holds_still(search, wanted, 0.5f))) return 1;
    prefer(search, &backup), is_gentle(search, &backup);
    if (INPUTS > 1 && DISTANCES > 0) try_each_input(search, &desired, &backup);
    else if (INPUTS > 1 && desired.verdict != ENDLESS && desired.slack < 0) {
        Try guess;
        guess_nearest(search, &guess, &desired, &backup);
        narrow(search, &guess, &desired, &backup);
    }
    close_in(search, &desired, &backup);
    return 1;
}
