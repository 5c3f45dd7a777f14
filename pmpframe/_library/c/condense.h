/* One interval's cost and next node in terms of its controls and its first node, with the stages'
   states eliminated. Control b at stage j has the column 3 b + j, and state a there has
   the row 3 a + j. */

/* One lane of a batch. `switches` is NULL, or that interval's part of the `pmp_extra`. */
typedef struct {
    const Part *part;
    int lane;
    Shape shape;
    const double *switches;
    Matrix stages, forces; /* The stages' states, and the weighted forces on them. */
    double *line;
} Condensing;

/* On the three rows of the state `to`: subtract a block times those of `from`, or if they are the
   same, multiply by the block. */
UNROLLED void mix(Matrix rows, int lane, int to, const Block *block, int from,
                  const int is_diagonal, const int transposed)
{
    const size_t lead = (size_t)rows.lead;
    double *target = row_in(rows, PMP_STAGES * to), entries[PMP_STAGES][PMP_STAGES];
    const double *source = row_in(rows, PMP_STAGES * from);
    UNROLL EACH_STAGE(i) UNROLL EACH_STAGE(j) entries[i][j] =
        LANE(block->row[transposed ? j : i].at[transposed ? i : j], lane);
    for (size_t q = 0; q < lead; q += LANES) {
        Row x = {{*(const V *)(source + q), *(const V *)(source + lead + q),
                  *(const V *)(source + 2 * lead + q)}};
        UNROLL EACH_STAGE(i)
        {
            V *place = (V *)(target + i * lead + q);
            if (is_diagonal)
                *place = combined(entries[i], &x);
            else
                *place = *place - entries[i][0] * x.at[0] - entries[i][1] * x.at[1] -
                         entries[i][2] * x.at[2];
        }
    }
}

/* Whether a state's diagonal block may differ from the identity. */
static inline int has_pivot(const pmp_program *g, int a)
{
    return g->pattern->split[a] > g->function->start[a];
}

static void find_stages(const Condensing *own, Matrix onward)
{
    const pmp_arc *arc = own->part->arc;
    const pmp_program *g = &arc->program;
    const pmp_pattern *lu = g->pattern;
    const Block *blocks = own->part->local.blocks;
    const int d = g->states, l = own->lane, width = own->shape.width, x = own->shape.controls;
    const double step = LANE(own->part->batch.step, l), *ends = arc->rule->ends;
    clear(own->stages.data, PMP_STAGES * (size_t)d * width);
    FOR(a, d)
        EACH_STAGE(i) {
            double *row = row_in(own->stages, PMP_STAGES * a + i);
            const double *rule = arc->rule->state[i];
            row[x + a] = 1;
            IN_CONTROLS(e, g, a)
                EACH_STAGE(j)
                    row[PMP_STAGES * (g->function->column[e] - d) + j] =
                        step * rule[j] * LANE(own->part->at.slopes[e].at[j], l);
            if (own->switches)
                EACH_STAGE(j)
                    row[PMP_STAGES * g->controls + j] =
                        step * rule[j] * own->switches[j * (2 * d + 1) + d + a];
        }
    FOR(k, d) {
        const int a = lu->order[k];
        for (int e = lu->first[a]; e < lu->diagonal[a]; e++)
            mix(own->stages, l, a, blocks + e, lu->column[e], 0, 0);
    }
    for (int k = d - 1; k >= 0; k--) {
        const int a = lu->order[k];
        for (int e = lu->diagonal[a] + 1; e < lu->end[a]; e++)
            mix(own->stages, l, a, blocks + e, lu->column[e], 0, 0);
        if (has_pivot(g, a))
            mix(own->stages, l, a, blocks + lu->diagonal[a], a, 1, 0);
    }
    FOR(a, d) {
        double *to = row_in(onward, a), change = 0;
        const double *from = row_in(own->stages, PMP_STAGES * a);
        set_scaled(to, ends[0], from, width);
        add_scaled(to, ends[1], from + width, width);
        add_scaled(to, ends[2], from + 2 * width, width);
        EACH_STAGE(i) change += ends[i] * (from[i * width + x + a] - 1);
        to[x + a] = 1 + change;
    }
}

/* Add the curvature of one output that is held with this stiffness at stage j, but for its part in
   the controls alone. Its slopes in x end at `split`. */
static inline void add_held(const Condensing *own, Matrix hessian, const pmp_function *f,
                            const Row *slopes, int i, int split, int j, double stiffness)
{
    const int d = own->shape.states, l = own->lane, width = own->shape.width, first = f->start[i];
    for (int e = first; e < split; e++) {
        const double *from = row_in(own->stages, PMP_STAGES * f->column[e] + j);
        if (e == first)
            set_scaled(own->line, LANE(slopes[e].at[j], l), from, width);
        else
            add_scaled(own->line, LANE(slopes[e].at[j], l), from, width);
    }
    for (int e = split; e < f->start[i + 1]; e++)
        add_scaled(row_in(hessian, PMP_STAGES * (f->column[e] - d) + j),
                   stiffness * LANE(slopes[e].at[j], l), own->line, width);
    for (int e = split; e < f->start[i + 1]; e++)
        own->line[PMP_STAGES * (f->column[e] - d) + j] += LANE(slopes[e].at[j], l);
    for (int e = first; e < split; e++)
        add_scaled(row_in(own->forces, PMP_STAGES * f->column[e] + j),
                   stiffness * LANE(slopes[e].at[j], l), own->line, width);
}

/* Add a second derivative in the state of this row and the control of this column. */
static inline void add_mixed(const Condensing *own, Matrix hessian, int row, int column,
                             double bend)
{
    row_in(own->forces, row)[column] += bend;
    add_scaled(row_in(hessian, column), bend, row_in(own->stages, row), own->shape.width);
}

/* Stage j's forces on the states, and its part of the controls' rows of the Hessian. */
static void add_stage(const Condensing *own, Matrix hessian, int j)
{
    const Part *part = own->part;
    const pmp_arc *arc = part->arc;
    const pmp_program *g = &arc->program;
    const pmp_function *f = g->function;
    const int d = g->states, m = g->controls, l = own->lane, width = own->shape.width;
    const double weight = LANE(part->batch.step, l) * arc->rule->state[PMP_STAGES][j];
    FOR(a, part->held ? d : 0) {
        double shift = weight * part->held / (arc->scales[a] * arc->scales[a]);
        set_scaled(row_in(own->forces, PMP_STAGES * a + j), shift,
                   row_in(own->stages, PMP_STAGES * a + j), width);
    }
    FOR(e, part->eq->terms.restoring ? 0 : f->bends) {
        const int a = PMP_STAGES * f->bend_row[e] + j, b = PMP_STAGES * f->bend_column[e] + j;
        const double bend = weight * LANE(part->at.bends[e].at[j], l);
        if (f->bend_column[e] < d) {
            add_scaled(row_in(own->forces, a), bend, row_in(own->stages, b), width);
            if (a != b)
                add_scaled(row_in(own->forces, b), bend, row_in(own->stages, a), width);
        } else if (f->bend_row[e] < d) {
            add_mixed(own, hessian, a, b - PMP_STAGES * d, bend);
        }
    }
    FOR(i, g->rows) {
        const int output = d + 1 + i, split = g->pattern->split[output];
        if (split > f->start[output])
            add_held(own, hessian, f, part->at.slopes, output, split, j,
                     weight * LANE(part->local.stiffness[i].at[j], l));
    }
    FOR(i, part->nearness ? arc->edges->outputs : 0) {
        int split = arc->edges->start[i];
        while (split < arc->edges->start[i + 1] && arc->edges->column[split] < d) split++;
        if (split > arc->edges->start[i])
            add_held(own, hessian, arc->edges, part->nearness, i, split, j,
                     weight * EDGE_WEIGHT * part->held);
    }
    FOR(a, m)
        for (int b = a; b < (g->pattern->coupled ? m : a + 1); b++)
            row_in(hessian, PMP_STAGES * a + j)[PMP_STAGES * b + j] +=
                weight * LANE(part->local.curvature[entry(g, a, b)].at[j], l);
    if (own->switches) {
        const double *terms = own->switches + j * (2 * d + 1);
        FOR(a, d)
            add_mixed(own, hessian, PMP_STAGES * a + j, PMP_STAGES * m + j, weight * terms[a]);
        row_in(hessian, PMP_STAGES * m + j)[PMP_STAGES * m + j] += weight * terms[2 * d];
    }
}

static void add_variation(const Condensing *own, Matrix hessian)
{
    const pmp_arc *arc = own->part->arc;
    const int m = arc->program.controls;
    const double *weights = arc->rule->state[PMP_STAGES];
    double links[PMP_STAGES][PMP_STAGES] = {{0}};
    FOR(mode, PMP_STAGES - 1) {
        const double *shape = arc->rule->modes[mode];
        V price = own->part->singular_weight * own->part->batch.step *
                  price_of(arc, own->part->batch.step, mode);
        EACH_STAGE(i)
            EACH_STAGE(j)
                links[i][j] +=
                    LANE(price, own->lane) * shape[i] * weights[i] * shape[j] * weights[j];
    }
    FOR(a, m)
        for (int b = a; b < m; b++)
            if (arc->variation[a * m + b] != 0)
                EACH_STAGE(i)
                    EACH_STAGE(j)
                        row_in(hessian, PMP_STAGES * a + i)[PMP_STAGES * b + j] +=
                            arc->variation[a * m + b] * links[i][j];
}

/* to += stages' forces, by solving with the transposed factors. That overwrites the forces. */
static void pull_back(const Condensing *own, Matrix forces, Matrix to)
{
    const pmp_arc *arc = own->part->arc;
    const pmp_program *g = &arc->program;
    const pmp_pattern *lu = g->pattern;
    const Block *blocks = own->part->local.blocks;
    const int d = g->states, l = own->lane, x = own->shape.controls, width = forces.lead;
    const double step = LANE(own->part->batch.step, l);
    FOR(k, d) {
        const int a = lu->order[k];
        if (has_pivot(g, a))
            mix(forces, l, a, blocks + lu->diagonal[a], a, 1, 1);
        for (int e = lu->diagonal[a] + 1; e < lu->end[a]; e++)
            mix(forces, l, lu->column[e], blocks + e, a, 0, 1);
    }
    for (int k = d - 1; k >= 0; k--) {
        const int a = lu->order[k];
        for (int e = lu->first[a]; e < lu->diagonal[a]; e++)
            mix(forces, l, lu->column[e], blocks + e, a, 0, 1);
        EACH_STAGE(i) {
            const double *row = row_in(forces, PMP_STAGES * a + i), *rule = arc->rule->state[i];
            add_scaled(row_in(to, x + a), 1, row, width);
            IN_CONTROLS(e, g, a)
                EACH_STAGE(j) {
                    double slope = step * rule[j] * LANE(own->part->at.slopes[e].at[j], l);
                    add_scaled(row_in(to, PMP_STAGES * (g->function->column[e] - d) + j), slope,
                               row, width);
                }
            FOR(j, own->switches ? PMP_STAGES : 0)
                add_scaled(row_in(to, PMP_STAGES * g->controls + j),
                           step * rule[j] * own->switches[j * (2 * d + 1) + d + a], row, width);
        }
    }
}

/* Whether that takes less time than a product with the stages, as it does on a large
   sparse model. */
static inline int pulls_back(const pmp_program *g)
{
    return 7.0 * g->pattern->blocks < (double)g->states * g->states;
}

/* to += onward' later, where `later` has a row for each state. It adds the stages' `forces` as
   `pull_back` does. */
static void pull_onward(const Condensing *own, Matrix later, Matrix forces, Matrix to)
{
    const double *ends = own->part->arc->rule->ends;
    FOR(a, own->shape.states) {
        EACH_STAGE(i)
            add_scaled(row_in(forces, PMP_STAGES * a + i), ends[i], row_in(later, a), forces.lead);
        add_scaled(row_in(to, own->shape.controls + a), own->part->arc->rule->stays,
                   row_in(later, a), forces.lead);
    }
    pull_back(own, forces, to);
}

/* Find the interval's `onward` map, the forces on its stages, and the controls' own part of its
   `matrix`. */
static void condense(const Condensing *own, const Interval *to)
{
    const Shape shape = own->shape;
    find_stages(own, to->onward);
    clear(to->matrix.data, (size_t)(shape.size + 1) * shape.lead);
    if (!own->part->held)
        clear(own->forces.data, PMP_STAGES * (size_t)shape.states * shape.width);
    EACH_STAGE(j) add_stage(own, to->matrix, j);
    if (own->part->singular_weight)
        add_variation(own, to->matrix);
}

/* Complete the upper triangle of the Hessian of the interval's own cost. */
static void add_forces(const Condensing *own, Matrix hessian)
{
    const int rows = PMP_STAGES * own->shape.states, size = own->shape.controls + own->shape.states;
    if (pulls_back(&own->part->arc->program)) {
        pull_back(own, own->forces, hessian);
        clear(own->forces.data, (size_t)rows * own->shape.width);
    } else {
        product(hessian, own->stages, own->forces, rows, 0, size, size, 1);
    }
}
