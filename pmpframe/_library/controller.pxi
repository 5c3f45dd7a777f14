# A controller on a fixed grid. It owns its workspace, and a step allocates only its result.


cdef struct Budget:
    # On the clock of `perf_counter`: when the time is up, and when it was last asked.
    double end, asked


cdef int is_late(void* context) noexcept nogil:
    """Whether another Newton step like the last would end too late."""
    cdef Budget* budget = <Budget*> context
    cdef double now = perf_counter(), last = now - budget.asked
    budget.asked = now
    return now + last > budget.end


cdef class Receder:
    """A `pmp_controller`, from a `Blueprint`. Its workspace has `room` for so many numbers."""

    cdef pmp_controller own
    cdef Problem problem
    cdef Budget budget
    cdef list held
    cdef bint is_ready
    cdef readonly size_t room

    def __init__(self, blueprint):
        cdef pmp_controller* c = &self.own
        cdef Plan derive = blueprint.derive
        cdef list held = []
        self.held, self.problem = held, Problem([blueprint.terms], blueprint.cost)
        c.problem = self.problem.own
        cdef pmp_arc* arc = c.problem.arc
        cdef int m = arc.holds, constants = arc.junction.constants, r
        require(m > 0 and arc.junction.tape != NULL and derive.own.constants == constants)
        for r in range(-1, arc.repeats):
            require(self.problem.part(0, r).program.function.tape != NULL)
            require(self.problem.part(0, r).program.function.constants == constants)
        held.append(derive)
        c.problem.context, c.derive = &self.budget, derive.own
        c.parts = <pmp_part*> zeroed(held, (1 + arc.repeats) * sizeof(pmp_part))
        c.node_times = read1(held, blueprint.node_times, arc.links + 1)
        c.kinds = <unsigned char*> checked(
            held, blueprint.kinds, cnp.NPY_UINT8, 1, arc.program.rows, 0, 0, 0
        )
        c.measured, c.is_timed = blueprint.measured, blueprint.is_timed
        c.rtol, c.atol, c.radius = blueprint.rtol, blueprint.atol, blueprint.radius
        c.stored, c.parameters = extent(blueprint.first_store, 0), len(blueprint.places)
        c.first_store = read1(held, blueprint.first_store, c.stored)
        c.clock, c.previous = blueprint.clock, blueprint.previous
        c.has_previous, c.start = blueprint.has_previous, blueprint.start
        require(0 <= c.measured <= arc.held and constants + c.derive.outputs <= c.stored)
        require(0 <= c.clock < constants and 0 <= c.has_previous < constants)
        require(0 <= c.previous <= constants - m and (c.start < 0 or c.start + c.measured <= constants))
        c.places = integers(held, blueprint.places, c.parameters, c.stored)
        c.rises = read_flags(held, blueprint.rises, c.parameters)
        require(not c.parameters or not c.rises[0])
        c.limits, c.first_time = read2(held, blueprint.limits, 4, m), blueprint.first_time
        self.room = self.problem.library.open(c, NULL)
        c.first_plan = read1(held, blueprint.first_plan, c.plan_size)
        self.problem.library.open(c, buffer(held, self.room))
        self.is_ready = True

    def step(self, x, double t, parameters, applied, int most_steps, double seconds):
        """Its `pmp_outcome` and the control. It goes on for about so many `seconds` at most.

        The first move counts from the control `applied`, or if that is None from its own last.
        """
        cdef list held = [], out = []
        cdef pmp_controller* c = &self.own
        cdef const double* state = read1(held, x, c.measured)
        cdef const double* values = NULL
        if parameters is not None:
            values = read1(held, parameters, c.parameters)
        cdef int m = c.problem.arc.holds
        cdef double* a = new1(out, m)
        cdef pmp_outcome outcome
        if not self.is_ready:
            raise RuntimeError("A Controller takes one step at a time. Give each thread its own.")
        if applied is not None:
            put(c.store + c.previous, read1(held, applied, m), m)
            c.store[c.has_previous] = 1
        self.is_ready, c.is_late = False, is_late
        with nogil:
            self.budget.asked = perf_counter()
            self.budget.end = self.budget.asked + seconds
            outcome = self.problem.library.recede(c, state, t, values, most_steps, a)
        self.is_ready = True
        expect(PMP_INTERRUPTED if outcome == PMP_HALTED else PMP_DONE)
        return <int> outcome, out[0]

    def plan(self, bint good):
        """The time and the numbers of its latest plan, or of the last that converged."""
        require(self.is_ready)
        cdef pmp_controller* c = &self.own
        numbers = copied(c.good if good else c.plan, 1, c.plan_size, 0)
        return c.good_time if good else c.plan_time, numbers

    @property
    def steps(self):
        return self.own.steps

    @property
    def found(self):
        """The value, the grid's error, the worst miss, which that is, and whether it was eased."""
        cdef pmp_controller* c = &self.own
        return c.value, c.mesh_error, c.miss, c.missed, <bint> c.is_eased
