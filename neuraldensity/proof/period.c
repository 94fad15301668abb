/* One period, and the rule that makes the proof: a command is sent only with a plan that was accepted for it, or as
 * the next of the plan in force. */

enum { PASSING = -1, SHIELDING, FILTERING };

/* Each may be NULL. Without `desired`, the backup's command is wanted. `rescue` serves until a plan is
 * accepted, unless it is NaN. */
typedef struct { const float *measured, *desired, *applied, *rescue; const View *view; } Given;

/* Brings the guard to now, and the search to where its command will take effect. */
static void take_in(Search *search, Guard *guard, const Safeguard *safeguard, const Given *given) {
    const Plant *plant = safeguard->plant;
    Check *check = &search->check;
    search->guard = guard, search->easing = NULL, search->planner.plant = check->plant = plant;
    search->planner.rests = safeguard->rests, search->planner.backup = safeguard->backup;
    check->pieces = safeguard->backup->pieces, check->is_watching = 0;
    int is_plausible = observe(guard, check, given->measured, given->applied);
#if DISTANCES
    check->scene = (Scene){given->view, guard->sightings};
    if (given->view) is_plausible &= take_sighting(guard->sightings, given->view, plant, guard->known);
    if (given->view) track_movers(guard, &search->planner, given->view);
    if (MAPS && (guard->is_proved || guard->is_adrift)) {
        const uint64_t print = fingerprint(given->view, guard->area, plant->sights[OF_MAP]);
        if (memcmp(&print, guard->print, sizeof print)) guard->is_proved = guard->is_adrift = guard->cover = 0;
    }
#endif
    guard->wary = is_plausible ? guard->wary - (guard->wary > 0 && given->measured) : safeguard->patience;
    guard->is_proved &= !guard->wary, guard->is_adrift &= !guard->wary;
    check->work = safeguard->backup->work;
}

static void begin_search(Search *search) {
    const int is_bounded = await_effect(&search->check, search->guard);
    search->start = *search->check.tube, search->trail = search->check.trail;
    search->trail.is_clear &= is_bounded;
    search->planner.elapsed = 0;
}

/* A plan without feedback needs no samples. One with it is followed without, for as long as that was checked. */
static void go_blind(Search *search) {
    Guard *guard = search->guard;
    const Rests *rests = search->planner.rests;
    if ((guard->is_proved || guard->is_adrift) && !guard->is_blind) {
        guard->is_blind = 1;
        guard->cover = GENERATORS && search->trail.is_clear ? cover_of(&search->check, guard, rests) : 0;
#if DISTANCES && GENERATORS
        EACH(axis, 2)
            guard->area[axis] = hull(guard->area[axis], search->check.trail.swept[search->check.plant->pose[axis]]);
#endif
    } else guard->cover -= guard->cover > 0;
    if (guard->is_blind) {
        guard->has_strayed |= follow(&guard->cursor, guard, search->check.plant, rests);
        guard->is_proved &= !guard->has_strayed || guard->cover > 0;
        memcpy(search->command, guard->cursor.held, sizeof guard->cursor.held);
    } else backup_input(search->command, &search->planner, &search->start);
}

static void guard_command(Search *search, const Given *given, const float *wanted) {
    Guard *guard = search->guard;
    const Plant *plant = search->check.plant;
    float guided[INPUTS];
    memcpy(guided, wanted, sizeof guided);
    if (!given->desired) backup_input(guided, &search->planner, &search->start);
#if DISTANCES
    else guide(guided, &search->planner, guard, given->view, &search->start);
#endif
    if (guard->wary) backup_input(search->command, &search->planner, &search->start);
    else if (choose(search, guided)) return;
    if (guard->is_proved || guard->is_adrift) {
        follow(&guard->cursor, guard, plant, search->planner.rests);
        memcpy(search->command, guard->cursor.held, sizeof guided);
    } else if (!WINDOW && !guard->wary && given->desired && rests_safely(search, wanted))
        memcpy(search->command, wanted, sizeof guided);
    else if (given->rescue && given->rescue[0] == given->rescue[0])
        memcpy(search->command, given->rescue, sizeof guided), limit(search->command, plant, NULL);
}

/* Without a plan to go by: whether the measurement is beyond the domain, or in danger. */
static int is_astray(Search *search, const float *command) {
    const Backup *backup = search->planner.backup;
    Span seen[AXES];
    int is_beyond = 0;
    EACH(at, INPUTS) seen[STATES + at] = around(command[at], 0);
    EACH(at, STATES) {
        const float own = search->guard->seen[at], scaled = (own - backup->middle[at]) * backup->scale[at];
        is_beyond |= at < SENSED && search->check.plant->turn[at] == 0 && fabsf(scaled) > 2.0001f;
        seen[at] = (Span){own, own};
    }
    return is_beyond || !is_clear_in(&search->check, seen);
}

/* Returns whether the command differs from `desired`, once that is clipped to its set. While PASSING it only takes
 * note of the command, and nothing is proved. The first period needs a measurement. */
static int safeguard_step(Guard *guard, const Safeguard *safeguard, int mode, const Given *given, float *command) {
    Search search;
    float wanted[INPUTS];
    const Plant *plant = safeguard->plant;
    int acted = 0, is_outside = 0;
    search.command = command;
    memcpy(wanted, given->desired ? given->desired : plant->idle, sizeof wanted);
    limit(wanted, plant, NULL);
    take_in(&search, guard, safeguard, given);
    if (!given->measured) {
        begin_search(&search);
        go_blind(&search);
    } else if (mode == PASSING) {
        guard->is_proved = guard->is_adrift = 0, is_outside = is_astray(&search, wanted);
        memcpy(command, wanted, sizeof wanted);
    } else {
        search.easing = safeguard->easing[mode];
        begin_search(&search);
        guard_command(&search, given, wanted);
        is_outside = !guard->is_proved;
    }
    note_sent(guard, command);
#if MAPS
    if (guard->is_proved) {
        const uint64_t print = fingerprint(given->view, guard->area, plant->sights[OF_MAP]);
        memcpy(guard->print, &print, sizeof print);
    }
#endif
    guard->health = guard->wary ? IMPLAUSIBLE : !given->measured ? STALE : is_outside ? OUTSIDE : HEALTHY;
    guard->proved_for = !guard->is_proved ? 0 : GENERATORS && guard->is_blind ? guard->cover * plant->period : INFINITY;
    EACH(at, INPUTS) acted |= command[at] != wanted[at];
    return acted || !given->measured || !given->desired;
}
