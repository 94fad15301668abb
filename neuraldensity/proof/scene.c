/* How near the plant can come to what is known only at run time. The clearance takes these distances as its last
 * pushes: the map's, and then the movers'. */
#define DISTANCES (MAPS + (MOVERS > 0))

/* As the caller gives it. Cells beyond the map are occupied. A negative count is a lost sighting. */
typedef struct {
    const unsigned char *cells;
    const float *movers;
    int rows, columns, count;
    float resolution, origin[3], age; /* the origin is the first cell's outer corner, and the angle of the rows */
} View;

#if DISTANCES
/* Every mover that was within sight of some place `from`, `age` ago. */
typedef struct { int is_valid, count; float age, at[MOVERS + !MOVERS][2]; Span from[2]; } Sighting;

/* Each sighting bounds the movers by itself, and two are kept so that noise cannot refuse what the last one allowed. */
typedef struct { const View *view; const Sighting *sightings; } Scene;
enum { OF_MAP, OF_MOVERS, SOURCES = 3 };

#define SHRUNK (1 - 1e-5f)

static inline float length(float x, float y) { return sqrtf(x * x + y * y); }
static inline float gap(Span a, float to) { return to < a.low ? a.low - to : to > a.high ? to - a.high : 0; }

/* In cells, whose centres are the whole numbers. */
static void in_cells(Span *cells, const View *view, const Span *place) {
    const float angle = view->origin[2], along = angle ? cosf(angle) : 1, across = angle ? sinf(angle) : 0;
    float middle[2], radius[2], size = 0;
    EACH(axis, 2) {
        middle[axis] = middle_of(place[axis]) - view->origin[axis];
        radius[axis] = reach_of(place[axis], middle_of(place[axis]));
        size += size_of(place[axis]) + fabsf(view->origin[axis]);
    }
    EACH(axis, 2) {
        const float turned = along * middle[axis] + (axis ? -across : across) * middle[!axis];
        const float wide = fabsf(along) * radius[axis] + fabsf(across) * radius[!axis] + 2 * LIBRARY * size;
        cells[axis] = around(turned / view->resolution - 0.5f, wide / view->resolution + LIBRARY);
    }
}

/* To the nearest occupied cell's centre, up to `sight`. A box wider than that gets 0, which bounds the work. */
static float map_distance(const View *view, const Span *place, float sight) {
    if (!view->cells) return 0;
    Span cells[2];
    in_cells(cells, view, place);
    const Span x = cells[0], y = cells[1];
    const float cap = sight / view->resolution;
    const float edge = lower(lower(x.low + 1, view->columns - x.high), lower(y.low + 1, view->rows - y.high));
    if (!(edge > 0 && x.high - x.low <= 2 * cap && y.high - y.low <= 2 * cap)) return 0;
    float square = lower(edge, cap) * lower(edge, cap);
    for (int side = -1; side <= 1; side += 2) {
        for (int row = (int)middle_of(y) + (side > 0); row >= 0 && row < view->rows; row += side) {
            const float across = gap(y, row), left = square - across * across;
            if (left <= 0 && side * (row - middle_of(y)) > 0) break;
            const unsigned char *line = view->cells + (size_t)row * view->columns;
            const float reach = sqrtf(higher(0, left));
            const int last = (int)lower(view->columns - 1, x.high + reach);
            for (int column = (int)higher(0, x.low - reach); column <= last; column++) {
                uint32_t four = 1; /* free cells go by in fours */
                if (column + 3 < view->columns) memcpy(&four, line + column, 4);
                if (!four) column += 3;
                else if (line[column]) square = lower(square, across * across + gap(x, column) * gap(x, column));
            }
        }
    }
    return sqrtf(square) * view->resolution * SHRUNK;
}

/* Of the cells within sight of `area`, and of where they lie. */
static uint64_t fingerprint(const View *view, const Span *area, float sight) {
    const uint64_t prime = 1099511628211u;
    uint32_t frame[6] = {view->rows, view->columns};
    uint64_t sum = 1;
    if (!view->cells) return 0;
    memcpy(frame + 2, &view->resolution, 4), memcpy(frame + 3, view->origin, 12);
    EACH(at, 6) sum = (sum ^ frame[at]) * prime;
    Span cells[2];
    in_cells(cells, view, (Span[]){padded(area[0], sight), padded(area[1], sight)});
    const Span x = cells[0], y = cells[1];
    if (!(x.high >= 0 && y.high >= 0 && x.low < view->columns && y.low < view->rows)) return sum;
    const int first = (int)higher(0, x.low), last = (int)lower(view->columns - 1, x.high);
    for (int row = (int)higher(0, y.low); row <= (int)lower(view->rows - 1, y.high); row++)
        for (int at = row * view->columns + first; at <= row * view->columns + last; at++)
            if (view->cells[at]) sum = (sum ^ (uint32_t)at) * prime;
    return sum;
}

/* To where any mover was at the sighting: one that was seen, or one beyond sight. */
static float mover_distance(const Sighting *sighting, const Plant *plant, const Span *place) {
    if (!sighting->is_valid) return 0;
    Span wide[2];
    float away[2], square = INFINITY;
    EACH(axis, 2) {
        wide[axis] = padded(place[axis], plant->mover_error);
        away[axis] = higher(place[axis].high - sighting->from[axis].low, sighting->from[axis].high - place[axis].low);
    }
    EACH(index, sighting->count) {
        const float x = gap(wide[0], sighting->at[index][0]), y = gap(wide[1], sighting->at[index][1]);
        if (x * x + y * y < square) square = x * x + y * y;
    }
    const float found = SHRUNK * lower(sqrtf(square), plant->sights[OF_MOVERS] - length(away[0], away[1]) / SHRUNK);
    return found > 0 ? found : 0;
}

/* From a box of states to each source, as if nothing moved. Without a scene, movers are beyond sight and the
 * map is just within sight of the box's middle. */
static void look(float *nearest, const Scene *scene, const Plant *plant, const Span *box) {
    const Span place[2] = {box[plant->pose[0]], box[plant->pose[1]]};
    EACH(source, SOURCES) nearest[source] = plant->sights[source > OF_MAP];
    const float across = length(place[0].high - place[0].low, place[1].high - place[1].low);
    nearest[OF_MAP] = higher(0, nearest[OF_MAP] - 0.5f * across);
    if (MAPS && scene->view) nearest[OF_MAP] = map_distance(scene->view, place, plant->sights[OF_MAP]);
    if (MOVERS && scene->view) EACH(which, 2)
        nearest[OF_MOVERS + which] = mover_distance(scene->sightings + which, plant, place);
}

/* The distances that the clearance takes, `time` from now. */
static void set_distances(Region *region, const Scene *scene, const Plant *plant, const float *nearest, float time) {
    Span *spans = region->span + VARIABLES - DISTANCES;
    float best = 0;
    if (MAPS) *spans++ = (Span){higher(0, nearest[OF_MAP]), plant->sights[OF_MAP]};
    if (!MOVERS) return;
    EACH(which, 2) {
        const float age = scene->view ? scene->sightings[which].age : 0;
        const float left = nearest[OF_MOVERS + which] - 1.001f * plant->mover_speed * (age + time);
        if (left > best) best = left;
    }
    *spans = (Span){best, plant->sights[OF_MOVERS]};
}

/* Throughout a flow. No point of a chord is nearer to anything than its ends and its length allow. */
static void look_along(float *nearest, const float *first, const float *last, const Plant *plant, const Stride *stride,
    float time) {
    const int x = plant->pose[0], y = plant->pose[1];
    const float half = 0.5f * time * length(size_of(stride->rates[x].span), size_of(stride->rates[y].span)) / SHRUNK;
    const float sag = length(size_of(stride->sag[x]), size_of(stride->sag[y])) / SHRUNK;
    EACH(source, SOURCES) {
        const float ends = SHRUNK * lower(first[source], last[source]);
        nearest[source] = sqrtf(higher(0, ends * ends - half * half)) * SHRUNK - sag;
    }
}

/* Takes in this period's sighting. Returns 0 if it holds a mover that cannot have come from those before. */
static int take_sighting(Sighting *sightings, const View *view, const Plant *plant, const Span *known) {
    const Span place[2] = {known[plant->pose[0]], known[plant->pose[1]]};
    int is_plausible = 1;
    EACH(which, 2) sightings[which].age = (sightings[which].age + plant->period) * (1 + ROUNDED);
    if (!MOVERS || view->count < 0) return 1;
    const float since = fabsf(sightings[0].age - view->age), reach = 1.01f * plant->mover_speed * since;
    EACH(index, view->count * sightings[0].is_valid) {
        Span at[2];
        EACH(axis, 2)
            at[axis] = around(view->movers[2 * index + axis], plant->mover_error + plant->allowance[plant->pose[axis]]);
        is_plausible &= mover_distance(sightings, plant, at) <= reach;
    }
    const float newer = mover_distance(sightings, plant, place) - plant->mover_speed * sightings[0].age;
    if (newer >= mover_distance(sightings + 1, plant, place) - plant->mover_speed * sightings[1].age)
        sightings[1] = sightings[0];
    sightings[1].is_valid &= is_plausible;
    sightings[0].is_valid = 1, sightings[0].count = view->count, sightings[0].age = view->age;
    EACH(axis, 2) sightings[0].from[axis] = padded(place[axis], plant->top_speed * view->age);
    EACH(index, view->count) EACH(axis, 2) sightings[0].at[index][axis] = view->movers[2 * index + axis];
    return is_plausible;
}
#endif
