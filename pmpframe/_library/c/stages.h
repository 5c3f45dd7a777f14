/* The stages of a batch, given its controls, its first nodes' states and its second nodes'
   costates.

   The states solve M X = x + ..., with M = I - step A (x) df/dx. M is factored on the model's
   sparsity in 3 x 3 blocks, with no pivoting between blocks. The costates come from
   its transpose. */

static inline Row times(const Block *block, const Row *x)
{
    Row found;
    EACH_STAGE(i) {
        const V *own = block->row[i].at;
        found.at[i] = own[0] * x->at[0] + own[1] * x->at[1] + own[2] * x->at[2];
    }
    return found;
}

static inline Row transposed_times(const Block *block, const Row *x)
{
    Row found;
    const Row *own = block->row;
    EACH_STAGE(j)
        found.at[j] = own[0].at[j] * x->at[0] + own[1].at[j] * x->at[1] + own[2].at[j] * x->at[2];
    return found;
}

static inline void subtract(Row *to, Row part)
{
    EACH_STAGE(j) to->at[j] -= part.at[j];
}

/* By cofactors, which need no pivot. */
static inline void invert_block(Block *block)
{
    Block found;
    const Row *own = block->row;
    UNROLL EACH_STAGE(i) UNROLL EACH_STAGE(j)
    {
        int a = (i + 1) % 3, b = (i + 2) % 3, c = (j + 1) % 3, e = (j + 2) % 3;
        found.row[j].at[i] = own[a].at[c] * own[b].at[e] - own[a].at[e] * own[b].at[c];
    }
    V inverse = 1 / (own[0].at[0] * found.row[0].at[0] + own[0].at[1] * found.row[1].at[0] +
                     own[0].at[2] * found.row[2].at[0]);
    EACH_STAGE(i)
        EACH_STAGE(j) block->row[i].at[j] = found.row[i].at[j] * inverse;
}

/* Near a pole of the rule, a pivot's inverse grows without bound. The sweep loses its square in
   digits, so beyond this it is not trusted. */
#define MAX_GROWTH 1e4

/* L has a unit diagonal, and U's is stored inverted. Returns whether they can be trusted. */
static int factor_stages(const pmp_arc *arc, V step, const Point *at, Block *blocks)
{
    const pmp_program *g = &arc->program;
    const pmp_pattern *lu = g->pattern;
    V growth = ZERO;
    FOR(k, g->states) {
        const int a = lu->order[k];
        for (int e = lu->first[a]; e < lu->end[a]; e++)
            EACH_STAGE(i) blocks[e].row[i] = row_of(0);
        IN_STATES(e, g, a)
            EACH_STAGE(j) {
                V slope = step * at->slopes[e].at[j];
                EACH_STAGE(i) blocks[lu->block[e]].row[i].at[j] = -arc->rule->state[i][j] * slope;
            }
        EACH_STAGE(i) blocks[lu->diagonal[a]].row[i].at[i] += 1;
        for (int e = lu->first[a]; e < lu->diagonal[a]; e++) {
            const int b = lu->column[e];
            Block factor;
            EACH_STAGE(i)
                factor.row[i] = transposed_times(blocks + lu->diagonal[b], blocks[e].row + i);
            blocks[e] = factor;
            for (int above = lu->diagonal[b] + 1, own = e + 1; above < lu->end[b]; above++) {
                while (lu->column[own] != lu->column[above]) own++;
                EACH_STAGE(i)
                    subtract(blocks[own].row + i, transposed_times(blocks + above, factor.row + i));
            }
        }
        invert_block(blocks + lu->diagonal[a]);
        EACH_STAGE(i) growth = larger(growth, absolute(blocks[lu->diagonal[a]].row[i].at[i]));
    }
    return top_of(growth) <= MAX_GROWTH;
}

static void solve_stages(const pmp_program *g, const Block *blocks, Row *x)
{
    const pmp_pattern *lu = g->pattern;
    FOR(k, g->states) {
        const int a = lu->order[k];
        Row own = x[a];
        for (int e = lu->first[a]; e < lu->diagonal[a]; e++)
            subtract(&own, times(blocks + e, x + lu->column[e]));
        x[a] = own;
    }
    for (int k = g->states - 1; k >= 0; k--) {
        const int a = lu->order[k];
        Row own = x[a];
        for (int e = lu->diagonal[a] + 1; e < lu->end[a]; e++)
            subtract(&own, times(blocks + e, x + lu->column[e]));
        x[a] = times(blocks + lu->diagonal[a], &own);
    }
}

static void solve_transposed(const pmp_program *g, const Block *blocks, Row *x)
{
    const pmp_pattern *lu = g->pattern;
    FOR(k, g->states) {
        const int a = lu->order[k];
        Row own = x[a] = transposed_times(blocks + lu->diagonal[a], x + a);
        for (int e = lu->diagonal[a] + 1; e < lu->end[a]; e++)
            subtract(x + lu->column[e], transposed_times(blocks + e, &own));
    }
    for (int k = g->states - 1; k >= 0; k--) {
        const int a = lu->order[k];
        Row own = x[a];
        for (int e = lu->first[a]; e < lu->diagonal[a]; e++)
            subtract(x + lu->column[e], transposed_times(blocks + e, &own));
    }
}

/* Going all the way to an edge of the domain is as far as the root of this many scales. */
#define EDGE_WEIGHT 0.03

/* A batch of an arc's equations. */
typedef struct {
    const pmp_equations *eq;
    const pmp_arc *arc;
    Batch batch;
    Point at;
    Local local;
    const Row *nearness; /* Or NULL. */
    double held, singular_weight;
} Part;

static inline Part part_of(const pmp_equations *eq, int k, const Factors *factors, int index)
{
    const pmp_arc *arc = eq->problem->arc + k;
    const Row *nearness = eq->terms.extra ? (const Row *)eq->terms.extra[k].nearness : NULL;
    return (Part){
        eq,
        arc,
        batch_of(arc, index),
        trial_at(arc, eq->trial, index),
        local_at(arc, factors, index),
        nearness ? nearness + (size_t)index * slopes_of(arc->edges) : NULL,
        held_in(eq, arc),
        singular_weight_in(eq, arc),
    };
}

/* The change of the Lagrangian's slope in w that a `change` of w and the aim's pushes make. */
static void find_forces(const Part *part, const Aim *aim, const Row *change, Row *force)
{
    const pmp_arc *arc = part->arc;
    const pmp_program *g = &arc->program;
    const pmp_function *f = g->function;
    const Point *at = &part->at;
    const int d = g->states, m = g->controls;
    FOR(a, d)
        EACH_STAGE(j)
            force[a].at[j] = part->held / (arc->scales[a] * arc->scales[a]) * change[a].at[j];
    FOR(a, m) {
        force[d + a] = aim->slope[a];
        if (g->pattern->coupled)
            FOR(b, m) add_product(force + d + a, part->local.curvature + a * m + b, change + d + b);
        else
            add_product(force + d + a, part->local.curvature + a, change + d + a);
    }
    FOR(e, part->eq->terms.restoring ? 0 : f->bends) {
        const int a = f->bend_row[e], b = f->bend_column[e];
        if (a < d)
            add_product(force + a, at->bends + e, change + b);
        if (a < d && a != b)
            add_product(force + b, at->bends + e, change + a);
    }
    FOR(i, g->rows) { /* The curvature in u has its part of the rows' already. */
        Row moved = row_of(0), push = aim->push[i];
        IN_STATES(e, g, d + 1 + i) add_product(&moved, at->slopes + e, change + f->column[e]);
        add_product(&push, part->local.stiffness + i, &moved);
        moved = row_of(0);
        IN_CONTROLS(e, g, d + 1 + i) {
            add_product(force + f->column[e], at->slopes + e, &push);
            add_product(&moved, at->slopes + e, change + f->column[e]);
        }
        add_product(&push, part->local.stiffness + i, &moved);
        IN_STATES(e, g, d + 1 + i) add_product(force + f->column[e], at->slopes + e, &push);
    }
    FOR(i, part->nearness ? arc->edges->outputs : 0) {
        Row moved = along(arc->edges, part->nearness, i, change);
        EACH_STAGE(j) moved.at[j] *= EDGE_WEIGHT * part->held;
        IN_ALL(e, arc->edges, i)
            add_product(force + arc->edges->column[e], part->nearness + e, &moved);
    }
    if (part->singular_weight)
        vary(arc, part->batch.step, change + d, part->singular_weight, force + d);
}

/* The largest scaled residuals of the equations for the states, for the costates and the controls,
   and for the stages. The last is taken over the size of its terms, where that is more than 1. */
typedef struct {
    V primal, dual, stages;
} Left;

/* Find the stages' `change` from that of the `nodes` and of the controls. `rest` gets what is left
   of the other equations, for each interval. */
static void respond(const Part *part, const Aim *aim, const double *nodes, const Point *change,
                    const Remainder *rest, Left *left, double *scratch)
{
    const pmp_arc *arc = part->arc;
    const pmp_program *g = &arc->program;
    const pmp_function *f = g->function;
    const pmp_rule *rule = arc->rule;
    const Batch *batch = &part->batch;
    const Row *slopes = part->at.slopes;
    const int d = g->states, controls = shape_of(arc, 0, 0).controls;
    const double *weights = rule->state[PMP_STAGES], cost = part->eq->problem->cost;
    const size_t stride = (size_t)rest->intervals.lead;
    double *to = rest->intervals.data;
    Row *force = carve_rows(&scratch, d + g->controls);

    FOR(a, d) {
        Row steered = row_of(0);
        V from = at_nodes(arc, batch, nodes, 0, a);
        IN_CONTROLS(e, g, a) add_product(&steered, slopes + e, change->w + f->column[e]);
        EACH_STAGE(i)
            change->w[a].at[i] = from - aim->states[a].stages.at[i] +
                                 batch->step * combined(rule->state[i], &steered);
    }
    solve_stages(g, part->local.blocks, change->w);
    FOR(a, d) {
        Row rates = along(f, slopes, a, change->w);
        V from = at_nodes(arc, batch, nodes, 0, a), next = at_nodes(arc, batch, nodes, 1, a),
          terms = all(1);
        Defects own = defects_of(rule->state, batch->step, from, next, change->w + a, &rates);
        own.node += aim->states[a].node;
        to_links(arc, batch, -own.node, to + rest->lead + a, stride);
        left->primal = larger(left->primal, absolute(own.node) * (1 / arc->scales[a]));
        IN_STATES(e, g, a)
            terms += batch->step * absolute(slopes[e].at[1]) *
                     (arc->scales[f->column[e]] / arc->scales[a]);
        V per_term = 1 / (terms * arc->scales[a]);
        EACH_STAGE(i)
            left->stages = larger(
                left->stages, absolute(own.stages.at[i] + aim->states[a].stages.at[i]) * per_term);
    }

    find_forces(part, aim, change->w, force);
    FOR(a, d) {
        V from = at_nodes(arc, batch, nodes, 1, d + a);
        EACH_STAGE(i) change->p[a].at[i] = from - aim->costates[a].stages.at[i];
        IN_STATES(e, g, a) add_product(force + f->column[e], slopes + e, change->p + a);
    }
    FOR(a, d)
        EACH_STAGE(j) force[a].at[j] *= batch->step * weights[j];
    solve_transposed(g, part->local.blocks, force);
    FOR(a, d) {
        V own = at_nodes(arc, batch, nodes, 1, d + a) - at_nodes(arc, batch, nodes, 0, d + a) -
                aim->costates[a].node;
        EACH_STAGE(j) {
            own += force[a].at[j];
            EACH_STAGE(i) change->p[a].at[i] += rule->state[j][i] / weights[i] * force[a].at[j];
        }
        to_links(arc, batch, own, to + controls + a, stride);
        left->dual = larger(left->dual, absolute(own) * (arc->scales[a] / cost));
        IN_CONTROLS(e, g, a) add_product(force + f->column[e], slopes + e, change->p + a);
    }
    FOR(b, g->controls)
        EACH_STAGE(j) {
            V own = batch->step * weights[j] * force[d + b].at[j];
            to_links(arc, batch, own, to + PMP_STAGES * b + j, stride);
            left->dual = larger(left->dual, absolute(own) * (g->sizes[b] / cost));
        }
}
