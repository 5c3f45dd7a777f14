/* Newton's step for the equations (1) to (4) of pmpframe's docs/method.md, in C99.

   It allocates nothing and keeps no state. The caller describes a problem, `prepare` says how many
   numbers each kind of buffer holds, and the caller supplies those buffers, from one workspace or
   from many. They are quickest if aligned to 64 bytes. Matrices are stored row by row.

       write, place_events, model, junction_model, measure    make a trial
       factorize, solve                        make factors and an aim, and from them a direction
       take, model, junction_model, measure    make the next trial

   The rule has three stages. A batch is as many intervals as a vector has lanes, and it is stored
   as rows: one number for each of its stages. Nothing is scaled but the norms. */

#ifndef PMP_H
#define PMP_H

#include <stddef.h>

enum { PMP_STAGES = 3, PMP_FINE = 9, PMP_NULL_RULES = 4, PMP_FLIGHT_STAGES = 5 };

typedef enum {
    PMP_DONE,
    PMP_LOST,       /* A derivative is not finite where the values are. */
    PMP_INACCURATE, /* The equations need a solver that pivots, or are singular. */
    PMP_INTERRUPTED
} pmp_status;

/* A gate is its second operand where its first is not zero, and else zero. The second operand of
   the next two is the place of a column in the function's store: a count, and so many entries. One
   counts the entries that are at most its first operand, and the other reads the nearest to it. */
enum {
    PMP_INPUT,
    PMP_CONSTANT,
    PMP_ADD,
    PMP_SUBTRACT,
    PMP_MULTIPLY,
    PMP_DIVIDE,
    PMP_NEGATIVE,
    PMP_POWER,
    PMP_ARCTAN2,
    PMP_MAXIMUM,
    PMP_MINIMUM,
    PMP_LESS,
    PMP_LESS_EQUAL,
    PMP_EQUAL,
    PMP_NOT_EQUAL,
    PMP_LOGICAL_AND,
    PMP_LOGICAL_OR,
    PMP_GATE,
    PMP_LOCATE,
    PMP_READ,
    PMP_SIN,
    PMP_COS,
    PMP_TAN,
    PMP_ARCSIN,
    PMP_ARCCOS,
    PMP_ARCTAN,
    PMP_SINH,
    PMP_COSH,
    PMP_TANH,
    PMP_ARCSINH,
    PMP_ARCCOSH,
    PMP_ARCTANH,
    PMP_EXP,
    PMP_EXPM1,
    PMP_LOG,
    PMP_LOG1P,
    PMP_SQRT,
    PMP_ABSOLUTE,
    PMP_SIGN,
    PMP_FLOOR,
    PMP_CEIL,
    PMP_OUTPUT
};

/* These are registers, but `first` is the place of an input or of a constant's number, and the `to`
   of an output is its place among the results. */
typedef struct {
    int code, to, first, second;
} pmp_operation;

/* F(w, t, constants), with the nonzeros of its derivatives. Its inputs are those and then a weight
   for each output. Its results are F, the slopes in w, the bends, and the rates in t. The bends are
   the upper triangle of the weighted Hessian. With no `tape`, the caller writes the results. */
typedef struct {
    int variables, constants, outputs, bends, rates;
    const int *start, *column; /* The slopes of output i are from start[i] to start[i + 1]. */
    const int *bend_row, *bend_column, *rate_row;
    int operations, registers;
    const pmp_operation *tape;
    const double *numbers, *store;
} pmp_function;

/* What follows from the nonzeros of a function whose first variables and outputs are the states and
   their rates. The stages' matrix has a 3 x 3 block for each pair of states that fills in. */
typedef struct {
    int coupled; /* Whether any bend or row links two controls. */
    int blocks;
    const int *split;                  /* Each output's first slope in a control. */
    const int *order;                  /* That in which the states are eliminated. */
    const int *first, *diagonal, *end; /* Each state's blocks, which stand in that order. */
    const int *column;                 /* Each block's state. */
    const int *block;                  /* That of each slope of a rate in a state. */
} pmp_pattern;

/* The barrier's problem at one point: outputs (f, l, c) of w = (x, u). The arrays are those of the
   barrier's `Layout`. */
typedef struct {
    const pmp_function *function;
    const pmp_pattern *pattern;
    const double *constants;
    int states, controls, rows, penalized, curved, conic;
    double delta;
    const double *centre, *pull, *sizes;
    const double *deltas, *give, *kept, *row_scales;
    const unsigned char *controlled, *stops;
    const double *box; /* The controls' lower and then upper bounds, or NULL. */
} pmp_program;

/* The first two have the weights as their last row. The second node is `ends` times the stages
   plus `stays` times the first. `modes` are the orthonormal polynomials of degrees 1 and 2.
   An interval's polynomial rises from its first node by powers 1 to 4 of the share of the way. Each
   row of `dense` gives one of their factors from its rise to the stages and to the second node.
   The rest is the scheme's finer rule, by which the error is judged. */
typedef struct {
    double state[PMP_STAGES + 1][PMP_STAGES], costate[PMP_STAGES + 1][PMP_STAGES];
    double ends[PMP_STAGES], stays, modes[PMP_STAGES - 1][PMP_STAGES];
    double dense[PMP_STAGES + 1][PMP_STAGES + 1];
    double fine[PMP_FINE], fine_weights[PMP_FINE], null_rules[PMP_NULL_RULES][PMP_FINE];
    double moments[2][PMP_STAGES];
} pmp_rule;

/* Where an arc's part of a trial lies, as `prepare` finds. The rows are those of a batch. A
   direction has the same parts, as far as it has them. */
typedef struct {
    size_t nodes, multipliers, slacks, values, slopes, bends, transversality, miss, jump;
    size_t cost, finite, batches, moves;
    int x, u, p, s, z, results, gradient, value, rows;
} pmp_places;

typedef struct pmp_repeat pmp_repeat;

/* What leads from one node to the next: this interval if `repeat` is -1, or else that one's event.
 */
typedef struct {
    int repeat, index;
} pmp_link;

typedef struct {
    pmp_program program;
    const pmp_rule *rule;
    int intervals, given;
    double span;
    const double *mesh, *steps, *times, *scales;
    const double *start;         /* The first arc's given states. */
    const double *lower, *upper; /* The walls, or NULL. */
    const double *choices;       /* For each: its two bounds, and 1 if it is a factor. */

    /* The singular-arc penalty, if `variation` is not NULL. That is its matrix in u. Its modes have
       these prices, to the last of which `mesh_price` times (step / span)^`price_power`
       is added. */
    const double *variation;
    double prices[PMP_STAGES - 1], mesh_price;
    int price_power;

    /* What is zero on the edges of the domain, if it is known, and controls to evaluate it with. */
    const pmp_function *edges;
    const double *edge_controls;

    /* The junction's outputs are its cost, its targets and the next arc's given states. */
    const pmp_function *junction;
    int targets, inequalities, onward;
    double target_delta;
    const double *target_scales, *target_give;
    const double *anchor, *anchor_curvatures; /* Or NULL. */

    /* The junctions that repeat within it, if any. It then has more `links` than intervals, and
       interval n is the link `first[n]`. The first link is an event of the first repeat, if that
       `holds` so many controls in the states from `held` on. */
    int repeats, links, held, holds;
    pmp_repeat *repeat;
    const pmp_link *link;
    const int *first;

    /* `prepare` fills in the rest. */
    pmp_places trial, direction;
    size_t factors, aim, remainder;
    int batches, most_carried, most_controls;
} pmp_arc;

/* A junction that repeats. Each of its `count` events is one explicit step with its own controls.
   They are the stages of the intervals of `arc`, the last of which is filled up with the last
   event. That has only a program, intervals, a span, steps, times and scales. */
struct pmp_repeat {
    pmp_arc arc;
    int count;
    const int *links; /* Each stage's, in the arc that it repeats in. */
};

typedef struct {
    int arcs;
    pmp_arc *arc;
    double cost;                /* The cost's scale. */
    int (*interrupted)(void *); /* Long calls ask it every few milliseconds. It may be NULL. */
    void *context;

    /* `prepare` fills in the sizes of the buffers. Any call may overwrite the scratch. */
    size_t trial, factors, aim, direction, scratch;
} pmp_problem;

/* As those of a `Trial`. `variation` is the singular-arc penalty at a weight of 1, and `boundary`
   the sum over the arcs of the largest residual at their ends. `dual` is the costates' part of the
   total. */
typedef struct {
    double cost, violation, total, residual, boundary, action, rounding, variation, dual;
    int finite;
} pmp_norms;

/* An arc's further terms. Any may be NULL. */
typedef struct {
    const double *nearness; /* From `edges`. The shift then grows towards them. */
    /* For each stage: the slopes in x and in p of one more control's H_u, and its curvature. It
       counts for the inertia, and the factors cannot be solved with. */
    const double *switches;
} pmp_extra;

/* As a `Regularization`. With a `margin`, steering costs that share less, and each choice's
   curvature is lower by as much; only the inertia then has a meaning. */
typedef struct {
    double shift, singular_weight, proximal, margin;
    int restoring;
    const pmp_extra *extra; /* One for each arc, or NULL. */
} pmp_terms;

/* Newton's equations. The trial must stay as it is while they are in use. */
typedef struct {
    const pmp_problem *problem;
    const double *trial;
    pmp_terms terms;
    double *factors;
    int convex; /* `factorize` finds whether they have the inertia of a minimum. */
} pmp_equations;

/* As those of a `Direction`, with the linear equations' scaled residual over the step's size. */
typedef struct {
    double state_size, costate_size, choice_size, size, curvature, longest, error;
    int refinements;
} pmp_measures;

/* Rows of numbers, such as an array's columns: entry i of point n is at data[n * stride + i]. */
typedef struct {
    double *data;
    size_t stride;
} pmp_table;

/* controller.h has its parts. */
typedef struct pmp_controller pmp_controller;

/* How its step has ended. All but the last give a control. */
typedef enum {
    PMP_CONVERGED,
    PMP_OUT_OF_STEPS, /* These two keep the iterate, and the next step goes on from it. */
    PMP_OUT_OF_TIME,
    PMP_COARSE,     /* It has converged, but the grid is too coarse for this plan. */
    PMP_INFEASIBLE, /* It has converged to a plan that misses a constraint. */
    PMP_ASTRAY,     /* Newton's method has failed, so the last good plan is followed. */
    PMP_BAD_INPUT,  /* The latest plan is followed. */
    PMP_HALTED      /* The problem's `interrupted` has asked for it. */
} pmp_outcome;

/* The library for one width of vector. Buffers must not pass between two widths. */
typedef struct {
    int lanes;

    /* A function at `count` points, with dense results that start as zeros. The `inputs` are w, t,
       the constants and the weights, and the `results` F, its Jacobian, the Hessian and F's rate.
       Returns whether all are finite. */
    size_t (*function_scratch)(const pmp_function *);
    int (*derivatives)(const pmp_function *, size_t count, const pmp_table inputs[4],
                       double *const results[4], double *scratch);
    /* The same, with a row of all its results for each point. */
    void (*nonzeros)(const pmp_function *, size_t count, const pmp_table inputs[4], double *results,
                     double *scratch);

    /* Solve the barrier's problem for fixed p, x, t and constants at `count` points, from the
       unknowns (u, s, z, v) in `inner`. Its function needs no slopes in x. */
    size_t (*settle_scratch)(const pmp_program *);
    pmp_status (*settle)(const pmp_program *, size_t count, const pmp_table at[4], double *inner,
                         double *values, double *scratch);

    void (*prepare)(pmp_problem *);

    /* Copy `count` rows from `row` on between a table of an arc's stages and its batches, which
       have `rows` rows each. Only intervals from `first` to `end` are written, and `first` begins a
       batch. */
    void (*write)(double *batches, int rows, int row, int count, int first, int end, pmp_table);
    void (*read)(const double *batches, int rows, int row, int count, int intervals, pmp_table);

    /* Give an arc's events their states and costates, from its nodes. */
    void (*place_events)(const pmp_problem *, int arc, double *trial);

    /* Run the tape of an arc or of a repeat, or a junction's. `fed` is NULL, or holds constants for
       each stage. */
    pmp_status (*model)(const pmp_problem *, const pmp_arc *, double *trial, const double *fed,
                        double *scratch);
    pmp_status (*junction_model)(const pmp_problem *, int arc, double *trial, double *scratch);
    void (*measure)(const pmp_problem *, double *trial, pmp_norms *);

    /* Whether an edge is crossed. `nearness` gets a row in each batch for each of their slopes. The
       edges may be set after `prepare`, so they have their own scratch. */
    size_t (*edges_scratch)(const pmp_function *);
    int (*edges)(const pmp_arc *, const double *trial, double *nearness, double *scratch);

    /* For each stage: the two parts of the barrier's `Bias`; and H's rate in t. */
    void (*bias)(const pmp_arc *, const double *trial, double *gaps, double *bounds,
                 double *scratch);
    void (*rates)(const pmp_arc *, const double *trial, double *rates);

    /* Write the unknowns that follow a trial of the same chain on other meshes. */
    void (*transfer)(const pmp_problem *former, const double *trial, const pmp_problem *,
                     double *next, double *scratch);

    /* Each interval's error in the value, and a bound on it. The program is the arc's, with a
       function as for `settle`. */
    size_t (*estimate_scratch)(const pmp_program *);
    pmp_status (*estimate)(const pmp_problem *, int arc, const pmp_program *, const double *trial,
                           double *errors, double *bounds, double *scratch);

    pmp_status (*factorize)(pmp_equations *, double *aim, double *scratch);

    /* Add the residuals of the dynamics and the constraints at another trial to an aim. */
    void (*correct)(const pmp_equations *, const double *trial, double weight, double *aim);

    /* Make the aim nothing but a tilt of the scaled cost, by forces at all arcs' nodes in turn. */
    void (*tilt)(const pmp_equations *, const double *forces, double *aim);

    pmp_status (*solve)(const pmp_equations *, const double *aim, double *direction, pmp_measures *,
                        double *scratch);

    /* The Hessian of the cost to go at each of an arc's nodes, those between events too. */
    void (*to_go)(const pmp_equations *, int arc, double *hessians, double *scratch);

    void (*take)(const pmp_problem *, const double *trial, const double *direction, double length,
                 int restoring, double *next);

    /* What the barrier's unknowns and the junctions may leave in the action after the
       whole step. */
    double (*remainder)(const pmp_problem *, const double *trial, const double *direction,
                        const double *after);

    /* Returns how many numbers a controller's workspace holds. With none it does no more. */
    size_t (*open)(pmp_controller *, double *workspace);
    /* The control `a` for the state x at time t. NULL keeps the parameters. It takes one Newton
       step at least. */
    pmp_outcome (*recede)(pmp_controller *, const double *x, double t, const double *parameters,
                          int most_steps, double *a);
} pmp_routines;

/* Those for so many lanes, or for 0 the widest. NULL if this processor or build has none such. */
const pmp_routines *pmp_routines_for(int lanes);

/* The first says how many integers of `room` the second needs. Both take the same states x states
   bytes of `scratch`, and 3 x states integers of `order`. */
size_t pmp_pattern_room(const pmp_function *, int states, unsigned char *scratch, int *order);
void pmp_find_pattern(const pmp_function *, int states, const unsigned char *scratch,
                      const int *order, int *room, pmp_pattern *);

/* An initial-value problem, with controls that are linear between `count` times from 0 on. */
typedef struct {
    const pmp_function *values, *slopes; /* One function, without and with its derivatives. */
    const pmp_pattern *pattern;          /* That of the second. */
    const double *constants, *scales, *times, *controls;
    int states, count;
    double last_time, tolerance, first_step, longest_step, shortest_step;
    int explicit_steps, most_steps; /* After the first, it is stiff if half the way is ahead. */
} pmp_course;

/* Fill the `states` at those times from the first, holding them from where it fails. Returns the
   number of steps, whose ends follow a zero in `steps`. */
size_t pmp_course_scratch(const pmp_course *);
int pmp_integrate(const pmp_course *, double *states, double *steps, double *scratch);

/* A control's check, which is under way. The first `moving` states deviate. */
typedef struct {
    const pmp_function *function;
    const pmp_pattern *pattern;
    const double *butcher, *scales;
    int states, moving, pieces, window;
    double max_growth;
    /* These start as zeros: the pieces that are done, three numbers for each state, and the sum of
       the scaled sizes of the windows' misses for each that moves. */
    int done;
    double *now, *summed;
} pmp_flight;

/* The scaled deviations at the stages of the next pieces: what each makes alone, and the flight's.
   At those stages the path has `moved` so far from the piece's start, and the function has
   `results`. */
size_t pmp_flight_scratch(const pmp_flight *);
void pmp_fly(pmp_flight *, int count, const double *steps, const double *moved, pmp_table results,
             double *own, double *deviations, double *scratch);

#endif
