/* What the measurements say of the states, where they are not the states themselves. */

#if WINDOW
#define ACTUATORS (STATES - SENSED)
#define ENTRIES (OUTPUTS + ACTUATORS + 2 * INPUTS)
#define CONTRACTIONS 4
#define SLICES 12 /* in a whole domain's width */

/* Each row is a period's measurements, the actuators then, and the commands in either part of the period before.
 * The newest is first. The bounds of window.py hold for the first `filled`. */
typedef struct { int filled, is_broken; float rows[WINDOW][ENTRIES]; } History;

static void begin_row(History *history, int goes_on) {
    memmove(history->rows + 1, history->rows, (WINDOW - 1) * sizeof history->rows[0]);
    memset(history->rows, 0, sizeof history->rows[0]);
    history->is_broken |= !goes_on;
}

/* `expected` is in the turn of the last measurement. Older angles are moved to that of the new one. */
static void end_row(History *history, const Plant *plant, const float *measured, const float *actuators,
    const Span *expected) {
    EACH(output, OUTPUTS) {
        const int at = plant->sources[output];
        history->rows[0][output] = measured[output];
        if (at < 0 || plant->turn[at] == 0 || history->is_broken) continue;
        const float turn = plant->turn[at], middle = middle_of(expected[at]);
        const float turns = turn * rintf((measured[output] - middle) / turn);
        history->is_broken |= !(reach_of(expected[at], middle) + plant->noise[output] < 0.45f * turn);
        for (int age = 1; age < WINDOW; age++) history->rows[age][output] += turns;
    }
    memcpy(history->rows[0] + OUTPUTS, actuators, ACTUATORS * sizeof(float));
    history->filled = history->is_broken ? 1 : history->filled + (history->filled < WINDOW);
    history->is_broken = 0;
}

/* Narrows the box to where a function of the states can read `reading`. Returns by how much it cannot. */
static float contract(Span *box, const Region *region, const Form *form, Span reading) {
    const float offset = middle_of(reading) - form->middle;
    const float loose = reach_of(reading, middle_of(reading)) + form->error;
    const float rounding = SUMMED * (size_of(reading) + fabsf(form->middle) + form->spread);
    EACH(at, SENSED) {
        const float slope = form->slope[at], others = form->spread - fabsf(slope) * region->radius[at];
        if (slope == 0) continue;
        const float move = offset / slope, radius = (loose + others + rounding) / fabsf(slope) + ROUNDED * fabsf(move);
        const Span found = narrowed(box[at], around(region->middle[at] + move, radius));
        if (found.low <= found.high) box[at] = found;
    }
    return higher(reading.low - form->span.high, form->span.low - reading.high);
}

/* Bounds each of the problem's states, and gives an estimate that is within `plant->error` of it if the history is
 * full. `expected` may be NULL. Unless a state `is_followed` by a proof or the history, it is taken to be in the domain.
 * Returns by how many allowances a measurement lies beyond what its function can read. */
static float infer(Span *sensed, float *seen, const History *history, const Plant *plant, const Span *expected,
    int is_followed) {
    const float *measured = history->rows[0];
    Span box[AXES] = {{0, 0}};
    float miss = 0;
    EACH(at, SENSED) {
        const float *weights = plant->weights + at * (WINDOW * ENTRIES + 1);
        const Span domain = {plant->domain[2 * at], plant->domain[2 * at + 1]};
        sensed[at] = is_followed ? (Span){-INFINITY, INFINITY} : domain;
        seen[at] = middle_of(expected && size_of(expected[at]) < LARGEST ? expected[at] : domain);
        if (history->filled == WINDOW && plant->error[at] < LARGEST) {
            seen[at] = *weights++;
            EACH(age, WINDOW) EACH(entry, ENTRIES) seen[at] += *weights++ * history->rows[age][entry];
            sensed[at] = around(seen[at], plant->error[at]);
        }
        box[at] = expected ? narrowed(sensed[at], padded(expected[at], FORGIVEN * plant->allowance[at])) : sensed[at];
    }
    EACH(output, OUTPUTS) {
        const int at = plant->sources[output];
        if (at < 0) continue;
        seen[at] = measured[output];
        box[at] = sensed[at] = around(seen[at], plant->noise[output] + ROUNDED * fabsf(seen[at]));
    }
    EACH(turn, plant->measurement ? CONTRACTIONS : 0) {
        Region region;
        Form forms[OUTPUTS];
        EACH(at, SENSED) if (!(box[at].low <= box[at].high)) return miss;
        begin_region(&region, plant, box);
        measure(&region);
        bound(plant->measurement, plant->constants, &region, forms);
        EACH(output, OUTPUTS) {
            const Span reading = around(measured[output], plant->noise[output] + ROUNDED * fabsf(measured[output]));
            const float beyond = contract(box, &region, forms + output, reading) / plant->leeway[output];
            if (beyond > miss) miss = beyond;
        }
        EACH(at, SENSED) sensed[at] = box[at];
    }
    return miss;
}
#endif
