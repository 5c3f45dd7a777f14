/* Solve the barrier's problem at each point for a fixed y, as the barrier's settling.py does. */

enum { SETTLING_STEPS = 80, BOX_CORRECTIONS = 3 };
/* A point has settled if it has under this share of delta left to gain, or only round-off. */
#define SETTLED 1e-2
#define SETTLED_ROUND_OFF 1e-15
/* A step that is over this share of the last one, and turns back, is a swing. */
#define SWING 0.5

/* The positive s with slope + curvature s = delta / s, free of cancellation. */
static inline V balance(V slope, V curvature, double delta)
{
    V far = (absolute(slope) + root(slope * slope + 4 * delta * curvature)) / 2;
    return pick(slope > ZERO, delta / far, far / curvature);
}

/* The slack of a row on the state alone has a closed form. */
static void fix_rows(const pmp_program *g, const Point *at)
{
    FOR(i, g->rows)
        if (!g->controlled[i])
            EACH_STAGE(j) {
                at->s[i].at[j] =
                    balance(at->values[g->states + 1 + i].at[j], all(1), g->give[i] * g->deltas[i]);
                at->z[i].at[j] = g->deltas[i] / at->s[i].at[j];
                at->v[i].at[j] = g->give[i] * at->z[i].at[j];
            }
}

/* Whether the objective is convex in each control, and links no two. */
static int is_separable(const pmp_program *g, const Point *at)
{
    const pmp_function *f = g->function;
    FOR(e, f->bends)
        EACH_STAGE(j) {
            V bend = at->bends[e].at[j];
            if (any(f->bend_row[e] == f->bend_column[e] ? (bend >= ZERO) == 0 : bend != ZERO))
                return 0;
        }
    return 1;
}

static inline int has_face(const double *box, int m, int side, int b)
{
    return isfinite(box[side * m + b]) && box[b] < box[m + b];
}

/* Each control then solves slope + curvature s - delta / s + delta / (width - s) = 0, where s is
   its distance to the nearer bound. With the far bound's term linearised this is quadratic. */
static void settle_on_box(const pmp_program *g, const Point *at, double *scratch)
{
    const pmp_function *f = g->function;
    const int d = g->states, m = g->controls;
    const double delta = g->delta, *box = g->box;
    Row *rises = carve_rows(&scratch, m), *bends = carve_rows(&scratch, m), one = row_of(1);
    int faces[2] = {g->penalized, g->penalized};
    FOR(b, m) {
        rises[b] = bends[b] = row_of(0);
        faces[1] += has_face(box, m, 0, b);
    }
    FOR(i, d + 1)
        IN_CONTROLS(e, g, i)
            add_product(rises + (f->column[e] - d), weight_of(g, at, i, &one), at->slopes + e);
    FOR(e, f->bends)
        if (f->bend_row[e] == f->bend_column[e])
            bends[f->bend_row[e] - d] = at->bends[e];
    *at->value = at->values[d];
    FOR(a, d) add_product(at->value, at->p + a, at->values + a);
    FOR(b, m) {
        const int low = has_face(box, m, 0, b), high = has_face(box, m, 1, b);
        const double width = box[m + b] - box[b];
        EACH_STAGE(j) {
            V u = at->w[d + b].at[j], curvature = bends[b].at[j] + g->pull[b];
            V slope = rises[b].at[j] + g->pull[b] * (u - g->centre[b]),
              found = u - slope / curvature;
            if (low || high) {
                V lean = low && high ? slope + curvature * (g->centre[b] - u) : all(low);
                Mask from_low = lean > ZERO;
                V bound = pick(from_low, all(box[b]), all(box[m + b])),
                  sign = pick(from_low, all(1), all(-1));
                slope = sign * (slope + curvature * (bound - u));
                V s = balance(slope, curvature + 4 * delta / (width * width), delta);
                FOR(count, BOX_CORRECTIONS) {
                    V push = delta / (width - s), stiffness = push / (width - s);
                    s = balance(slope + push - stiffness * s, curvature + stiffness, delta);
                }
                found = bound + sign * s;
                FOR(side, 2)
                    if (side ? high : low) {
                        V room = side ? pick(from_low, width - s, s) : pick(from_low, s, width - s);
                        at->s[faces[side]].at[j] = room;
                        at->z[faces[side]].at[j] = delta / room;
                    }
            }
            at->w[d + b].at[j] = found;
            at->value->at[j] += (rises[b].at[j] + bends[b].at[j] * (found - u) / 2) * (found - u);
        }
        faces[0] += low;
        faces[1] += high;
    }
    EACH_STAGE(j) at->value->at[j] += barrier_cost(g, at, j);
}

/* What Newton's method remembers of a row of points. */
typedef struct {
    Point change, moved, before; /* The last is where the model was last defined. */
    Row *last;                   /* The last scaled step in u. */
    Row radius, moving, value;
} Settling;

/* The Lagrangian's change over the whole step, by its quadratic model. */
static V gain_of(const pmp_program *g, const Point *at, const Point *change, int j)
{
    V gain = ZERO;
    for (int b = g->states; b < g->states + g->controls; b++)
        gain += change->w[b].at[j] * at->gradient[b].at[j];
    FOR(i, g->rows) {
        V z = at->z[i].at[j];
        gain += change->s[i].at[j] * (z - g->deltas[i] / at->s[i].at[j]) +
                change->z[i].at[j] * at->miss[i].at[j];
        if (g->give[i] > 0)
            gain += change->v[i].at[j] * (at->v[i].at[j] / g->give[i] - z);
    }
    return gain / 2;
}

/* One primal-dual step at the points that still move. Returns whether any will move again. */
static int settling_step(const pmp_program *g, const Point *at, Settling *own, double *scratch)
{
    const int d = g->states, m = g->controls;
    Row cost = find_residuals(g, at);
    Pointwise terms = pointwise(g, at, &scratch);
    int goes_on = 0;
    FOR(b, m)
        EACH_STAGE(j) own->change.w[d + b].at[j] = -terms.slope[b].at[j];
    divide(g, terms.factors, own->change.w + d);
    follow(g, at, terms.stiffness, terms.push, at->miss, 0, &own->change);
    EACH_STAGE(j) {
        V left = left_after(g, at, &own->change, at, j), size = ZERO, previous = ZERO, turn = ZERO,
          way = ZERO;
        Mask done = left <= SETTLED * g->delta + SETTLED_ROUND_OFF * absolute(cost.at[j]);
        Mask defined = is_finite(left + cost.at[j]), moving = own->moving.at[j] != ZERO;
        FOR(b, m) {
            V step = own->change.w[d + b].at[j] / g->sizes[b];
            size = larger(size, absolute(step));
            previous = larger(previous, absolute(own->last[b].at[j]));
            turn += step * own->last[b].at[j];
        }
        /* A control that swings back as far as it came is circling its minimum: rein it in. */
        V radius = pick((turn < ZERO) & (size > SWING * previous), SWING * previous,
                        2 * own->radius.at[j]);
        V length = pick(done, all(1), smaller(all(1), radius / (size + TINY)));
        V value = at->value->at[j] + pick(done, gain_of(g, at, &own->change, j), ZERO);
        own->value.at[j] = pick(moving, value, own->value.at[j]);
        advance(g, at, &own->change, j, length, 0, &own->moved);
        for (int i = d; i < d + inner_width(g); i++) {
            V here = at->w[i].at[j], before = own->before.w[i].at[j];
            V next = pick(moving, pick(defined, own->moved.w[i].at[j], (before + here) / 2), here);
            own->before.w[i].at[j] = pick(defined, here, before);
            at->w[i].at[j] = next;
            way = larger(way, absolute(next - here));
            if (i < d + m)
                own->last[i - d].at[j] = (next - here) / g->sizes[i - d];
        }
        own->radius.at[j] = radius;
        own->moving.at[j] = pick(done, ZERO, way);
        goes_on |= any(own->moving.at[j] != ZERO);
    }
    return goes_on;
}

static size_t settle_scratch(const pmp_program *g)
{
    size_t rows = (size_t)(rows_of(g) + 3 * unknowns_of(g) + g->controls);
    return rows * ROW + function_scratch(g->function) + barrier_scratch(g);
}

static pmp_status settle(const pmp_program *g, size_t count, const pmp_table given[4],
                         double *inner, double *values, double *scratch)
{
    const pmp_function *f = g->function;
    const int d = g->states, width = inner_width(g);
    const pmp_table unknowns = {inner, (size_t)width};
    Point at = point_in(g, carve_rows(&scratch, rows_of(g)));
    Row *inputs = carve_rows(&scratch, inputs_of(f)),
        *registers = carve_rows(&scratch, f->registers);
    Settling own;
    own.change = unknowns_in(g, carve_rows(&scratch, unknowns_of(g)));
    own.moved = unknowns_in(g, carve_rows(&scratch, unknowns_of(g)));
    own.before = unknowns_in(g, carve_rows(&scratch, unknowns_of(g)));
    own.last = carve_rows(&scratch, g->controls);
    FOR(a, d) own.change.w[a] = row_of(0);
    for (size_t n = 0; n < count; n += ROW) {
        const int points = count - n < ROW ? (int)(count - n) : ROW;
        load_points(at.p, d, given[0], n, points);
        load_points(at.w, d, given[1], n, points);
        load_points(inputs + f->variables, 1, given[2], n, points);
        if (!n || given[3].stride)
            load_points(inputs + f->variables + 1, f->constants, given[3], n, points);
        load_points(at.w + d, width, unknowns, n, points);
        FOR(step, SETTLING_STEPS) {
            load_unknowns(g, &at, inputs);
            run(f, inputs, at.values, registers, ROW);
            if (is_lost(f, at.values))
                return PMP_LOST;
            if (!step) {
                fix_rows(g, &at);
                if (g->box && is_separable(g, &at)) {
                    settle_on_box(g, &at, scratch);
                    own.value = *at.value;
                    break;
                }
                FOR(i, width) own.before.w[d + i] = at.w[d + i];
                FOR(b, g->controls) own.last[b] = row_of(0);
                own.radius = row_of(INFINITY);
                own.moving = own.value = row_of(1);
            }
            if (!settling_step(g, &at, &own, scratch))
                break;
        }
        FOR(i, width) store_points(at.w + d + i, inner + n * width + i, (size_t)width, points);
        store_points(&own.value, values + n, 1, points);
    }
    return PMP_DONE;
}
