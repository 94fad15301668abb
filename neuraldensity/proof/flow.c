/* Carries a tube through one step of time, under every disturbance. */

#define MOST_GUESSES 7
#define MOST_TERMS 16

/* What is known of one step: the states stay in `swept`, where the dynamics are `rates`. */
typedef struct {
    Region region;
    Form rates[STATES];
    Span swept[STATES];
    int touches[STATES]; /* a stop */
    Span sag[STATES]; /* how far a run can lie from the chord between its own ends */
} Stride;

/* How far an axis can move outward from one end of its span. A mode that decays cannot overshoot, however stiff. */
static float excursion(const Stride *stride, int at, float end, float side, float time) {
    const Form *rate = stride->rates + at;
    const float plain = time * higher(0, side > 0 ? rate->span.high : -rate->span.low), own = rate->slope[at];
    if (!(own < 0)) return plain * (1 + SUMMED);
    const float others = rate->spread + own * stride->region.radius[at] + rate->error;
    const float push = side * (rate->middle + own * (end - stride->region.middle[at])) + others;
    const float rounding = SUMMED * (fabsf(rate->middle) + rate->spread + rate->error);
    return lower(plain, higher(0, push + rounding) * lower(time, -1 / own)) * (1 + SUMMED);
}

/* Guesses a region, until the rates in it cannot take the states to its edge within `time`. */
static int enclose(Stride *stride, const Plant *plant, const Tube *from, float time) {
    Region *region = &stride->region;
    Span moves[STATES];
    begin_region(region, plant, from->box);
    EACH(at, STATES) moves[at] = (Span){time * lower(0, from->rate[at].low), time * higher(0, from->rate[at].high)};
    EACH(guess, MOST_GUESSES) {
        Span guessed[STATES];
        EACH(at, STATES) {
            const Span start = from->box[at], reached = {start.low + moves[at].low, start.high + moves[at].high};
            guessed[at] = padded(reached, 0.15f * (moves[at].high - moves[at].low) + plant->allowance[at]);
            region->span[at] = within_stops(plant, at, guessed[at]);
        }
        measure(region);
        bound(plant->dynamics, plant->constants, region, stride->rates);
        int holds = 1;
        EACH(at, STATES) {
            const Span start = from->box[at];
            moves[at] = (Span){-excursion(stride, at, start.low, -1, time), excursion(stride, at, start.high, 1, time)};
            const Span reached = padded((Span){start.low + moves[at].low, start.high + moves[at].high}, TINY);
            if (!(size_of(reached) < (GENERATORS ? plant->far[at] : LARGEST))) return 0;
            stride->touches[at] = reached.low <= plant->floor[at] || reached.high >= plant->ceiling[at];
            stride->swept[at] = within_stops(plant, at, reached);
            if (plant->is_free[at]) continue;
            holds &= reached.low > guessed[at].low || guessed[at].low < plant->floor[at];
            holds &= reached.high < guessed[at].high || guessed[at].high > plant->ceiling[at];
        }
        if (holds) return 1;
    }
    return 0;
}

/* The mean over a step of a line that starts within the stops, moves by `change`, and stays at any that it meets. */
static Span mean_of_line(const Plant *plant, int at, float start, float change) {
    const float room = (change < 0 ? plant->floor[at] : plant->ceiling[at]) - start;
    const float moved = fabsf(change) <= fabsf(room) ? 0.5f * change : room * (1 - 0.5f * room / change);
    return around(start + moved, SUMMED * fabsf(change) + TINY);
}

/* Over one step the states obey x' = slope . (x - middles) + drive + unknown inputs. An axis that touches a stop does
 * not, so it is taken out of `slope` and becomes one more input, whose mean is bounded by two lines. */
typedef struct {
    float slope[STATES][AXES], drive[STATES];
    float unsure[STATES]; /* of the inputs' means, but for the pushes' */
    float pushed[STATES], rough[STATES]; /* of the pushes, and of all inputs, at any instant */
    float gather[STATES][STATES]; /* the integral of exp(slope t) over the step */
    float later[STATES], wobble[STATES]; /* what the inputs do by way of other states, and by their timing */
    float error[STATES];
} Linear;

static void linearise(Linear *linear, Stride *stride, const Plant *plant, const Tube *from, float time) {
    const Region *region = &stride->region;
    Span means[STATES], speeds[STATES];
    EACH(at, STATES) {
        means[at] = speeds[at] = stride->rates[at].span;
        if (!stride->touches[at]) continue;
        means[at].low = mean_of_line(plant, at, from->box[at].low, time * speeds[at].low).low;
        means[at].high = mean_of_line(plant, at, from->box[at].high, time * speeds[at].high).high;
        speeds[at] = hull(speeds[at], (Span){0, 0});
    }
    EACH(row, STATES) {
        const Form *rate = stride->rates + row;
        float drive = rate->middle, unsure = 0, loose = 0, pushed = 0, bend = 0, bend_radius = 0;
        EACH(at, PUSHES) pushed += fabsf(rate->slope[AXES + at]) * region->radius[AXES + at];
        FEW(at, AXES) linear->slope[row][at] = rate->slope[at];
        EACH(at, STATES) {
            if (rate->slope[at] == 0) continue;
            const float slope = rate->slope[at], speed = middle_of(speeds[at]), mean = middle_of(means[at]);
            bend += slope * speed;
            bend_radius += fabsf(slope) * (reach_of(speeds[at], speed) + SUMMED * fabsf(speed));
            if (!stride->touches[at]) continue;
            drive += slope * (mean - region->middle[at]);
            unsure += fabsf(slope) * reach_of(means[at], mean);
            loose += fabsf(slope) * reach_of(stride->swept[at], mean);
            linear->slope[row][at] = 0;
        }
        linear->drive[row] = drive;
        linear->unsure[row] = rate->error + unsure;
        linear->pushed[row] = pushed;
        linear->rough[row] = rate->error + pushed + higher(unsure, loose);
        /* A run leaves its chord by time^2 / 8 of its bend, and by time / 2 of what may jump. */
        const Span bends = {higher(0, bend + bend_radius), higher(0, bend_radius - bend)};
        const float jumps = time / 2 * (rate->error + pushed), eighth = time * time / 8;
        const float any = time / 4 * (speeds[row].high - speeds[row].low);
        const Span smooth = {-eighth * bends.low - jumps, eighth * bends.high + jumps};
        const Span sag = stride->touches[row] ? (Span){-any, any} : narrowed((Span){-any, any}, smooth);
        stride->sag[row] = padded(outward(sag, 2 * SUMMED), TINY);
    }
}

/* Picard's series. Its remainder is at most the next term of the same series in absolute values. */
static int integrate(Linear *linear, const Stride *stride, const Plant *plant, float time) {
    float term[STATES][STATES] = {{0}}, size[STATES], rough[STATES], enough[STATES];
    EACH(row, STATES) {
        const Form *rate = stride->rates + row;
        term[row][row] = time;
        size[row] = time * (fabsf(rate->middle) + 2 * rate->spread + rate->error);
        rough[row] = time * linear->rough[row];
        enough[row] = time * (0.05f * rate->error + 0.1f * plant->allowance[row] / plant->period);
        linear->error[row] = 2 * SUMMED * size[row] + TINY;
        linear->later[row] = linear->wobble[row] = 0;
    }
    memcpy(linear->gather, term, sizeof term);
    for (int order = 1; order <= MOST_TERMS; order++) {
        const float scale = time / (order + 1);
        float next_size[STATES], next_rough[STATES], next[STATES][STATES];
        int has_converged = 1;
        EACH(row, STATES) {
            float sized = 0, roughened = 0;
            FEW(at, STATES) sized += fabsf(linear->slope[row][at]) * size[at];
            FEW(at, STATES) roughened += fabsf(linear->slope[row][at]) * rough[at];
            next_size[row] = scale * sized, next_rough[row] = scale * roughened;
            has_converged &= next_size[row] <= enough[row];
        }
        if (has_converged) {
            EACH(row, STATES) linear->error[row] += 2 * next_size[row];
            return 1;
        }
        EACH(row, STATES) {
            float sums[STATES];
            FEW(column, STATES) sums[column] = 0;
            FEW(at, STATES) if (linear->slope[row][at] != 0)
                FEW(column, STATES) sums[column] += linear->slope[row][at] * term[at][column];
            size[row] = next_size[row], rough[row] = next_rough[row];
            linear->error[row] += (order + 3) * SUMMED * size[row];
            linear->later[row] += rough[row];
            linear->wobble[row] += 0.5f * order * rough[row];
            FEW(column, STATES) linear->gather[row][column] += next[row][column] = scale * sums[column];
        }
        memcpy(term, next, sizeof term);
    }
    return 0;
}

/* One state at the end of the step, as if it had no stops. Returns what its row of the zonotope is yet to gain. */
static float move_row(Tube *to, const Tube *from, const Linear *linear, const Stride *stride, int row, float time) {
    const float *gather = linear->gather[row], *middles = stride->region.middle;
    float change[AXES] = {0}, driven = 0, moved = 0, radius = 0;
    FEW(at, STATES) {
        if (gather[at] == 0 && fabsf(linear->drive[at]) < INFINITY) continue;
        FEW(column, AXES) change[column] += gather[at] * linear->slope[at][column];
        driven += gather[at] * linear->drive[at];
    }
    FEW(at, AXES) {
        const float middle = middle_of(from->box[at]);
        moved += change[at] * (middle - middles[at]);
        radius += fabsf(change[at] + (at == row)) * reach_of(from->box[at], middle);
    }
    radius += time * (linear->unsure[row] + linear->pushed[row]) + linear->later[row] + linear->error[row];
    to->box[row] = around(middle_of(from->box[row]) + (moved + driven), radius);
    float fresh = linear->wobble[row] + linear->error[row];
#if GENERATORS
    moved = 0;
    EACH(at, AXES) {
        const float offset = from->centre[at] - middles[at];
        moved += change[at] * offset;
        fresh += SUMMED * fabsf(change[at]) * (fabsf(offset) + from->extent[at]);
    }
    EACH(at, STATES) fresh += fabsf(gather[at]) * linear->unsure[at];
    to->centre[row] = from->centre[row] + (moved + driven);
    fresh += ROUNDED * fabsf(to->centre[row]) + SUMMED * from->extent[row];
    change[row] += 1;
    mix(to->arms[row], from, change, AXES);
    EACH(push, PUSHES) {
        float *arm = to->arms[row] + from->count + push;
        EACH(at, STATES) *arm += gather[at] * stride->rates[at].slope[AXES + push] * stride->region.radius[AXES + push];
    }
#endif
    return fresh;
}

/* A run that met a stop is no farther from it than its rate could take it since. */
static Span after_stops(const Plant *plant, const Stride *stride, int at, Span free, float time) {
    const Span rate = stride->rates[at].span, swept = stride->swept[at];
    const Span since = outward((Span){time * lower(0, rate.low), time * higher(0, rate.high)}, SUMMED);
    const float floor = plant->floor[at], ceiling = plant->ceiling[at];
    if (swept.low <= floor)
        free.high = higher(free.high, rate.high <= 0 ? floor : around(floor, since.high + TINY).high);
    if (swept.high >= ceiling)
        free.low = lower(free.low, rate.low >= 0 ? ceiling : around(ceiling, TINY - since.low).low);
    return within_stops(plant, at, free);
}

/* The tube after `time`, with its command held. Returns 0 if it finds no bound. It may merge arms of `from`. */
static int flow(Tube *to, Stride *stride, const Plant *plant, Tube *from, float time) {
    Linear linear;
    float fresh[STATES];
    if (!enclose(stride, plant, from, time)) return 0;
    linearise(&linear, stride, plant, from, time);
    if (!integrate(&linear, stride, plant, time)) return 0;
#if GENERATORS
    make_room(from, PUSHES + 2 * STATES);
    EACH(row, STATES) EACH(at, AXES) to->slope[row][at] = stride->rates[row].slope[at];
    for (int row = STATES; row < ROWS; row++) {
        to->centre[row] = from->centre[row], to->extent[row] = from->extent[row];
        memcpy(to->arms[row], from->arms[row], sizeof to->arms[row]);
    }
    to->count = from->count + PUSHES, to->kept = from->kept;
#endif
    for (int row = STATES; row < ROWS; row++) to->box[row] = from->box[row];
    EACH(row, STATES) fresh[row] = move_row(to, from, &linear, stride, row, time);
    EACH(row, STATES) {
#if GENERATORS
        widen(to, row, fresh[row]);
#endif
        if (stride->touches[row]) set_row(to, row, after_stops(plant, stride, row, to->box[row], time));
        to->box[row] = narrowed(to->box[row], stride->swept[row]);
        to->rate[row] = stride->rates[row].span;
        if (!(to->box[row].low <= to->box[row].high && fresh[row] < LARGEST)) return 0;
        const Span ends = hull(from->box[row], to->box[row]), sag = stride->sag[row];
        const Span sagging = outward((Span){ends.low + sag.low, ends.high + sag.high}, ROUNDED);
        stride->swept[row] = narrowed(stride->swept[row], sagging);
    }
    return 1;
}

/* Lower bounds on each clearance throughout a step, and at its end. One that is above 0 and `enough` is not refined.
 * It uses up the stride's region. */
static void clearances(float *throughout, float *at_end, const float *enough, const Plant *plant, Stride *stride,
    const Tube *from, const Tube *to) {
    Form found[CONSTRAINTS];
    Region *region = &stride->region;
    EACH(at, STATES) region->span[at] = stride->swept[at];
    measure(region);
    bound(plant->clearance, plant->constants, region, found);
    EACH(which, CONSTRAINTS) {
        const Form *form = found + which;
        float lost = form->error, sag = 0;
        throughout[which] = at_end[which] = form->span.low;
        if (form->span.low >= higher(0, enough[which])) continue;
        EACH(at, PUSHES) lost += fabsf(form->slope[AXES + at]) * region->radius[AXES + at];
        EACH(at, STATES) sag -= form->slope[at] * (form->slope[at] > 0 ? stride->sag[at].low : stride->sag[at].high);
        const float end = project(to, form->slope, region->middle, AXES).low;
        at_end[which] = narrowed(form->span, around(form->middle + end, lost)).low;
        if (form->span.low >= 0) continue;
        const float start = project(from, form->slope, region->middle, AXES).low;
        throughout[which] = narrowed(form->span, around(form->middle + lower(start, end), lost + sag)).low;
    }
}
