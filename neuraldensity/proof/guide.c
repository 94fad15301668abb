/* Bends a command early, by what a network makes of the scene nearby. Its answer is checked like any other command. */
#if DISTANCES
#define GUIDE_WIDTH 64
#define PROBES 17
#define CUES (AXES + (MAPS + 2 * (MOVERS > 0)) * PROBES)
#define DEAD_ZONE 0.02f

/* Each mover carries on the nearest track, by an alpha-beta filter that settles in a quarter of the look ahead. */
static void track_movers(Guard *guard, const Planner *planner, const View *view) {
    const Plant *plant = planner->plant;
    const float time = plant->period, alpha = lower(0.5f, 8 * time / (planner->backup->guide_time + TINY));
    float old[MOVERS + !MOVERS][4];
    EACH(index, guard->tracked) EACH(axis, 2) guard->tracks[index][axis] += time * guard->tracks[index][2 + axis];
    if (!MOVERS || view->count < 0) return;
    memcpy(old, guard->tracks, sizeof old);
    EACH(mover, view->count) {
        const float *at = view->movers + 2 * mover, fresh[4] = {at[0], at[1], 0, 0}, *from = fresh;
        float nearest = 4 * plant->mover_error + 2 * plant->mover_speed * time / alpha;
        EACH(index, guard->tracked) {
            const float apart = length(at[0] - old[index][0], at[1] - old[index][1]);
            if (apart < nearest) nearest = apart, from = old[index];
        }
        EACH(axis, 2) {
            const float miss = at[axis] - from[axis];
            const float velocity = from[2 + axis] + alpha * alpha / (2 - alpha) * miss / time;
            guard->tracks[mover][axis] = from[axis] + alpha * miss;
            guard->tracks[mover][2 + axis] = clamped(velocity, -plant->mover_speed, plant->mover_speed);
        }
    }
    guard->tracked = view->count;
}

/* The plant's own place, and two rings about it that turn with its heading. */
static void probe(float *cues, const Planner *planner, const Guard *guard, const View *view, const float *state) {
    const Plant *plant = planner->plant;
    const float heading = plant->pose[2] < 0 ? 0 : state[plant->pose[2]];
    float along = cosf(heading), across = sinf(heading);
    EACH(index, PROBES) {
        const float reach = planner->backup->guide_reach * (index == 0 ? 0 : index <= 8 ? 0.5f : 1.25f);
        const float x = state[plant->pose[0]] + reach * along, y = state[plant->pose[1]] + reach * across;
        const Span place[2] = {{x, x}, {y, y}};
        if (MAPS) cues[index] = 4 * map_distance(view, place, plant->sights[OF_MAP]) / plant->sights[OF_MAP] - 3;
        if (MOVERS) EACH(later, 2) {
            const float time = later * planner->backup->guide_time;
            float nearest = plant->sights[OF_MOVERS];
            EACH(mover, guard->tracked) {
                const float *track = guard->tracks[mover];
                nearest = lower(nearest, length(track[0] + time * track[2] - x, track[1] + time * track[3] - y));
            }
            cues[(MAPS + later) * PROBES + index] = 4 * nearest / plant->sights[OF_MOVERS] - 3;
        }
        const float turned = 0.70710678f * (along - across);
        if (index > 0) across = 0.70710678f * (along + across), along = turned;
    }
}

/* The change is in proportion to how far the command is from the one that rests, so that one is never changed. */
static void guide(float *command, const Planner *planner, const Guard *guard, const View *view, const Tube *tube) {
    const Backup *backup = planner->backup;
    const Plant *plant = planner->plant;
    float state[STATES], cues[CUES], first[GUIDE_WIDTH], second[GUIDE_WIDTH], bends[INPUTS], radius[INPUTS], size = 0;
    if (!backup->guide) return;
    EACH(at, STATES) {
        const int is_pose = at == plant->pose[0] || at == plant->pose[1] || at == plant->pose[2];
        state[at] = middle_of(tube->box[at]);
        cues[at] = is_pose ? 0 : clamped((state[at] - backup->middle[at]) * backup->scale[at], -SIGHT, SIGHT);
    }
    EACH(at, INPUTS) {
        radius[at] = 0.5f * (plant->input_high[at] - plant->input_low[at]);
        cues[STATES + at] = (command[at] - backup->home_input[at]) / (radius[at] + TINY);
        size = higher(size, fabsf(cues[STATES + at]));
    }
    probe(cues + AXES, planner, guard, view, state);
    const float *weights = layer(first, cues, backup->guide, CUES, GUIDE_WIDTH);
    EACH(unit, GUIDE_WIDTH) first[unit] = activation(first[unit]);
    weights = layer(second, first, weights, GUIDE_WIDTH, GUIDE_WIDTH);
    EACH(unit, GUIDE_WIDTH) second[unit] = activation(second[unit]);
    layer(bends, second, weights, GUIDE_WIDTH, INPUTS);
    EACH(at, INPUTS) if (fabsf(bends[at]) < LARGEST)
        command[at] += (bends[at] - clamped(bends[at], -DEAD_ZONE, DEAD_ZONE)) * size * radius[at];
    limit(command, plant, NULL);
}
#endif
