# The declarations of c/pmp.h and c/controller.h, which explain them.

cdef extern from "controller.h" nogil:
    ctypedef enum pmp_status:
        PMP_DONE, PMP_LOST, PMP_INACCURATE, PMP_INTERRUPTED

    enum:
        PMP_INPUT, PMP_CONSTANT, PMP_OUTPUT

    ctypedef struct pmp_operation:
        int code, to, first, second

    ctypedef struct pmp_function:
        int variables, constants, outputs, bends, rates, operations, registers
        const int *start
        const int *column
        const int *bend_row
        const int *bend_column
        const int *rate_row
        const pmp_operation *tape
        const double *numbers

    ctypedef struct pmp_pattern:
        int blocks

    ctypedef struct pmp_program:
        const pmp_function *function
        const pmp_pattern *pattern
        int states, controls, rows, penalized, curved, conic
        double delta
        const double *constants
        const double *centre
        const double *pull
        const double *sizes
        const double *deltas
        const double *give
        const double *kept
        const double *row_scales
        const unsigned char *controlled
        const unsigned char *stops
        const double *box

    ctypedef struct pmp_rule:
        double state[4][3]

    ctypedef struct pmp_places:
        size_t nodes, multipliers, slacks, values, slopes, bends, cost, finite, batches
        int x, u, p, results, gradient, value, rows

    ctypedef struct pmp_link:
        int repeat, index

    ctypedef struct pmp_repeat

    ctypedef struct pmp_arc:
        pmp_program program
        const pmp_rule *rule
        int intervals, given, price_power, targets, inequalities, onward, batches
        double span, mesh_price, target_delta
        double prices[2]
        const pmp_function *edges
        const pmp_function *junction
        const double *mesh
        const double *steps
        const double *times
        const double *scales
        const double *start
        const double *lower
        const double *upper
        const double *choices
        const double *variation
        const double *edge_controls
        const double *target_scales
        const double *target_give
        const double *anchor
        const double *anchor_curvatures
        pmp_places trial, direction
        int repeats, links, held, holds
        pmp_repeat *repeat
        const pmp_link *link
        const int *first

    ctypedef struct pmp_repeat:
        pmp_arc arc
        int count
        const int *links

    ctypedef struct pmp_problem:
        int arcs
        pmp_arc *arc
        double cost
        int (*interrupted)(void *) noexcept nogil
        void *context
        size_t trial, factors, aim, direction, scratch

    ctypedef struct pmp_norms:
        double cost, violation, total, residual, boundary, action, rounding, variation
        int finite

    ctypedef struct pmp_extra:
        const double *nearness
        const double *switches

    ctypedef struct pmp_terms:
        double shift, singular_weight, proximal, margin
        int restoring
        const pmp_extra *extra

    ctypedef struct pmp_equations:
        const pmp_problem *problem
        const double *trial
        pmp_terms terms
        double *factors
        int convex

    ctypedef struct pmp_measures:
        double state_size, costate_size, choice_size, size, curvature, longest, error
        int refinements

    ctypedef struct pmp_table:
        double *data
        size_t stride

    ctypedef enum pmp_outcome:
        PMP_HALTED

    ctypedef struct pmp_part:
        pass

    ctypedef struct pmp_controller:
        pmp_problem problem
        pmp_part *parts
        pmp_function derive
        int measured, is_timed, stored, clock, previous, has_previous, start, parameters
        int is_eased, steps, missed
        double rtol, atol, radius, first_time, plan_time, good_time, value, mesh_error, miss
        size_t plan_size
        const int *places
        const unsigned char *kinds
        const unsigned char *rises
        const double *node_times
        const double *first_store
        const double *limits
        const double *first_plan
        double *store
        double *plan
        double *good
        int (*is_late)(void *) noexcept nogil

    ctypedef struct pmp_routines:
        size_t open(pmp_controller *, double *) noexcept nogil
        pmp_outcome recede(
            pmp_controller *, const double *, double, const double *, int, double *
        ) noexcept nogil
        int lanes
        size_t function_scratch(const pmp_function *) noexcept nogil
        int derivatives(
            const pmp_function *, size_t, const pmp_table *, double **, double *
        ) noexcept nogil
        void nonzeros(
            const pmp_function *, size_t, const pmp_table *, double *, double *
        ) noexcept nogil
        size_t settle_scratch(const pmp_program *) noexcept nogil
        pmp_status settle(
            const pmp_program *, size_t, const pmp_table *, double *, double *, double *
        ) noexcept nogil
        void prepare(pmp_problem *) noexcept nogil
        void write(double *, int, int, int, int, int, pmp_table) noexcept nogil
        void read(const double *, int, int, int, int, pmp_table) noexcept nogil
        void place_events(const pmp_problem *, int, double *) noexcept nogil
        pmp_status model(
            const pmp_problem *, const pmp_arc *, double *, const double *, double *
        ) noexcept nogil
        pmp_status junction_model(const pmp_problem *, int, double *, double *) noexcept nogil
        void measure(const pmp_problem *, double *, pmp_norms *) noexcept nogil
        size_t edges_scratch(const pmp_function *) noexcept nogil
        int edges(const pmp_arc *, const double *, double *, double *) noexcept nogil
        void bias(const pmp_arc *, const double *, double *, double *, double *) noexcept nogil
        void rates(const pmp_arc *, const double *, double *) noexcept nogil
        void transfer(
            const pmp_problem *, const double *, const pmp_problem *, double *, double *
        ) noexcept nogil
        size_t estimate_scratch(const pmp_program *) noexcept nogil
        pmp_status estimate(
            const pmp_problem *, int, const pmp_program *, const double *, double *, double *,
            double *,
        ) noexcept nogil
        pmp_status factorize(pmp_equations *, double *, double *) noexcept nogil
        void correct(const pmp_equations *, const double *, double, double *) noexcept nogil
        void tilt(const pmp_equations *, const double *, double *) noexcept nogil
        pmp_status solve(
            const pmp_equations *, const double *, double *, pmp_measures *, double *
        ) noexcept nogil
        void to_go(const pmp_equations *, int, double *, double *) noexcept nogil
        void take(
            const pmp_problem *, const double *, const double *, double, int, double *
        ) noexcept nogil
        double remainder(
            const pmp_problem *, const double *, const double *, const double *
        ) noexcept nogil

    const pmp_routines *pmp_routines_for(int)
    size_t pmp_pattern_room(const pmp_function *, int, unsigned char *, int *)
    void pmp_find_pattern(
        const pmp_function *, int, const unsigned char *, const int *, int *, pmp_pattern *
    )

    ctypedef struct pmp_course:
        const pmp_function *values
        const pmp_function *slopes
        const pmp_pattern *pattern
        const double *constants
        const double *scales
        const double *times
        const double *controls
        int states, count, explicit_steps, most_steps
        double last_time, tolerance, first_step, longest_step, shortest_step

    size_t pmp_course_scratch(const pmp_course *)
    int pmp_integrate(const pmp_course *, double *, double *, double *)

    ctypedef struct pmp_flight:
        const pmp_function *function
        const pmp_pattern *pattern
        const double *butcher
        const double *scales
        int states, moving, pieces, window, done
        double max_growth
        double *now
        double *summed

    size_t pmp_flight_scratch(const pmp_flight *)
    void pmp_fly(
        pmp_flight *, int, const double *, const double *, pmp_table, double *, double *, double *
    )
