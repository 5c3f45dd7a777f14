# The objects of Newton's step. Each owns one buffer, which never changes once it is finished.


cdef tuple sizes_of(const pmp_arc* arc):
    cdef const pmp_program* g = &arc.program
    cdef list repeats = []
    for r in range(arc.repeats):
        repeats.append((arc.repeat[r].count, sizes_of(&arc.repeat[r].arc)))
    return g.states, g.controls, g.rows, arc.targets, arc.inequalities, arc.held, arc.holds, repeats


cdef int* zeroed(list held, size_t size) except NULL:
    """So many bytes."""
    return <int*> new_places(held, size // sizeof(Size) + 1)


cdef const int* rising(
    list held, given, int count, int room, int repeat, pmp_link* link, int links
) except NULL:
    """So many of the `links`, with the last repeated. Each must be free, and is this repeat's."""
    cdef const Size* own = <const Size*> checked(held, given, cnp.NPY_INTP, 1, count, 0, 0, 0)
    cdef int* found = zeroed(held, room * sizeof(int))
    cdef int i
    require(count > 0)
    for i in range(count):
        require((own[i - 1] if i else -1) < own[i] < links and link[own[i]].index < 0)
        link[own[i]] = pmp_link(repeat, i)
    for i in range(room):
        found[i] = own[min(i, count - 1)]
    return found


cdef class Problem:
    """A `pmp_problem`, from the engine's `ArcTerms` for each arc and the cost's scale.

    Where a method takes an arc k and a repeat r, it means the arc itself if r is negative.
    """

    cdef pmp_problem own
    cdef const pmp_routines* library
    cdef list held

    def __init__(self, arcs, double cost):
        cdef int k
        self.held, self.library = [], chosen
        self.own.arcs, self.own.cost = len(arcs), cost
        self.own.arc = <pmp_arc*> zeroed(self.held, len(arcs) * sizeof(pmp_arc))
        self.own.interrupted = <int (*)(void*) noexcept nogil> is_interrupted
        require(self.own.arcs > 0)
        for k in range(self.own.arcs):
            self.describe(&self.own.arc[k], arcs[k])
            require(not k or self.own.arc[k].given == self.own.arc[k - 1].onward)
        require(not self.own.arc[self.own.arcs - 1].onward)
        self.library.prepare(&self.own)

    cdef int describe(self, pmp_arc* arc, terms) except -1:
        cdef list held = self.held
        cdef Plan stage, junction
        (
            stage, layout, constants, rule, mesh, states, variation, junction, end, anchor, events
        ) = fields(terms)
        nodes, steps, times, arc.span = mesh
        scales, start, walls, choices = states
        cdef int d = extent(scales, 0), n = extent(steps, 0)
        describe_program(&arc.program, held, stage, d, layout)
        arc.program.constants = read1(held, constants, junction.own.constants)
        arc.rule = <const pmp_rule*> read1(held, rule, sizeof(pmp_rule) // sizeof(double))
        arc.intervals, arc.given = n, d - extent(choices, 0)
        require(n > 0 and arc.given >= 0)
        arc.steps, arc.times = read1(held, steps, n), read1(held, times, STAGES * <Size> n)
        arc.mesh = read1(held, nodes, n + 1)
        arc.scales, arc.start = read1(held, scales, d), read1(held, start, d)
        arc.choices = read2(held, choices, d - arc.given, 3)
        if walls is not None:
            arc.lower, arc.upper = read1(held, walls[0], d), read1(held, walls[1], d)
        if variation is not None:
            matrix, arc.prices[0], arc.prices[1], arc.mesh_price, arc.price_power = variation
            arc.variation = read2(held, matrix, arc.program.controls, arc.program.controls)
        held.append(junction)
        arc.inequalities, arc.target_delta, sizes, give = end
        arc.junction, arc.targets = &junction.own, extent(sizes, 0)
        arc.onward = junction.own.outputs - 1 - arc.targets
        require(
            junction.own.variables == d and arc.onward >= 0 and 0 <= arc.inequalities <= arc.targets
        )
        arc.target_scales = read1(held, sizes, arc.targets)
        arc.target_give = read1(held, give, arc.targets)
        if anchor is not None:
            arc.anchor, arc.anchor_curvatures = read1(held, anchor[0], d), read1(held, anchor[1], d)
        if events is not None:
            self.describe_events(arc, events)
        return 0

    cdef int describe_events(self, pmp_arc* arc, events) except -1:
        cdef list held = self.held
        cdef pmp_arc* own
        cdef pmp_link* link
        cdef Plan plan
        cdef int r, e, n, count = arc.intervals
        repeats, firsts, arc.held, arc.holds = events
        arc.repeats = len(repeats)
        arc.repeat = <pmp_repeat*> zeroed(held, arc.repeats * sizeof(pmp_repeat))
        for r in range(arc.repeats):
            arc.repeat[r].count = repeats[r].count
            count += arc.repeat[r].count
        arc.link = link = <pmp_link*> zeroed(held, count * sizeof(pmp_link))
        for n in range(count):
            link[n].index = -1
        arc.first = rising(held, firsts, arc.intervals, arc.intervals, -1, link, count)
        for r in range(arc.repeats):
            plan, layout, e, links, times, steps = fields(repeats[r])
            own, n = &arc.repeat[r].arc, (e + STAGES - 1) // STAGES
            describe_program(&own.program, held, plan, arc.program.states, layout)
            own.program.constants, own.scales = arc.program.constants, arc.scales
            own.intervals, own.span = n, arc.span
            own.steps, own.times = read1(held, steps, n), read1(held, times, STAGES * <Size> n)
            arc.repeat[r].links = rising(held, links, e, STAGES * n, r, link, count)
        require(arc.repeats > 0 and 0 <= arc.held <= arc.held + arc.holds <= arc.program.states)
        require(not arc.holds or not link[0].repeat and arc.holds <= arc.repeat.arc.program.controls)
        return 0

    cdef inline pmp_arc* part(self, int k, int r) except NULL:
        cdef pmp_arc* arc = self.arc(k)
        require(r < arc.repeats)
        return arc if r < 0 else &arc.repeat[r].arc

    cdef inline pmp_arc* arc(self, int k) except NULL:
        require(0 <= k < self.own.arcs)
        return &self.own.arc[k]

    def set_edges(self, int k, Plan edges, controls):
        """Give an arc its edges, once."""
        cdef pmp_arc* arc = self.arc(k)
        require(arc.edges == NULL and edges.own.variables >= arc.program.states)
        require(edges.own.tape == NULL or edges.own.constants == arc.junction.constants)
        self.held.append(edges)
        arc.edge_controls = read1(self.held, controls, edges.own.variables - arc.program.states)
        arc.edges = &edges.own

    def loaded(self, iterate):
        """The unfinished trial of this `Iterate`."""
        cdef Trial trial = self.blank()
        cdef list held = []
        cdef pmp_arc* arc
        cdef pmp_places* at
        cdef double* stages
        cdef Size k, r, n, d, width
        require(len(iterate) == self.own.arcs)
        for k in range(self.own.arcs):
            arc, at, own = &self.own.arc[k], &self.own.arc[k].trial, fields(iterate[k])
            n, d, width = arc.intervals, arc.program.states, at.p - at.u
            put(trial.data + at.nodes, read2(held, own[0], arc.links + 1, 2 * d), (arc.links + 1) * 2 * d)
            stages = <double*> read3(held, own[1], n, STAGES, 2 * d)
            self.library.write(
                trial.data + at.batches, at.rows, at.x, d, 0, n, pmp_table(stages, 2 * d)
            )
            self.library.write(
                trial.data + at.batches, at.rows, at.p, d, 0, n, pmp_table(stages + d, 2 * d)
            )
            stages = <double*> read2(held, own[2], STAGES * n, width)
            self.library.write(
                trial.data + at.batches, at.rows, at.u, width, 0, n, pmp_table(stages, width)
            )
            put(trial.data + at.multipliers, read1(held, own[3], arc.targets), arc.targets)
            put(trial.data + at.slacks, read1(held, own[4], arc.inequalities), arc.inequalities)
            require(len(own[5]) == arc.repeats)
            for r in range(arc.repeats):
                at, n = &arc.repeat[r].arc.trial, arc.repeat[r].arc.intervals
                width = at.p - at.u
                require(extent(own[5][r], 0) == arc.repeat[r].count)
                filled = own[5][r].take(cnp.PyArray_Arange(0, STAGES * n, 1, cnp.NPY_INTP), 0, mode="clip")
                stages = <double*> read2(held, filled, STAGES * n, width)
                self.library.write(
                    trial.data + at.batches, at.rows, at.u, width, 0, n, pmp_table(stages, width)
                )
            self.library.place_events(&self.own, k, trial.data)
        return trial

    def following(self, Trial old not None):
        """The unfinished trial that follows one of the same chain, or None if it has other rows."""
        cdef const pmp_problem* former = &old.problem.own
        cdef list held = []
        require(former.arcs == self.own.arcs)
        if old.problem.library != self.library:
            return None
        for k in range(self.own.arcs):
            if sizes_of(&former.arc[k]) != sizes_of(&self.own.arc[k]):
                return None
        cdef Trial trial = self.blank()
        cdef double* scratch = buffer(held, self.own.scratch)
        with nogil:
            self.library.transfer(former, old.data, &self.own, trial.data, scratch)
        return trial

    cdef Trial blank(self):
        cdef Trial trial = Trial.__new__(Trial)
        trial.problem, trial.held = self, []
        trial.data = buffer(trial.held, self.own.trial)
        return trial

    cdef tuple unknowns(self, int k, bint is_trial, const double* data):
        """The fields of an `ArcIterate`, from a trial or a direction."""
        cdef pmp_arc* arc = self.arc(k)
        cdef const pmp_places* at = &arc.trial if is_trial else &arc.direction
        cdef Size n = arc.intervals, d = arc.program.states, width = at.p - at.u
        cdef list out = [copied(data + at.nodes, 2, arc.links + 1, 2 * d)], events = []
        cdef double* stages = new3(out, n, STAGES, 2 * d)
        self.library.read(data + at.batches, at.rows, at.x, d, n, pmp_table(stages, 2 * d))
        self.library.read(data + at.batches, at.rows, at.p, d, n, pmp_table(stages + d, 2 * d))
        stages = new2(out, STAGES * n, width)
        self.library.read(data + at.batches, at.rows, at.u, width, n, pmp_table(stages, width))
        out.append(copied(data + at.multipliers, 1, arc.targets, 0))
        out.append(copied(data + at.slacks, 1, arc.inequalities, 0))
        for r in range(arc.repeats):
            at = &arc.repeat[r].arc.trial if is_trial else &arc.repeat[r].arc.direction
            n, width = arc.repeat[r].arc.intervals, at.p - at.u
            stages = new2(events, STAGES * n, width)
            self.library.read(data + at.batches, at.rows, at.u, width, n, pmp_table(stages, width))
            events[r] = events[r][: arc.repeat[r].count]
        out.append(tuple(events))
        return tuple(out)


cdef class Trial:
    """Each arc's results must be run or given, and then `finish` finds the norms."""

    cdef Problem problem
    cdef double* data
    cdef list held
    cdef readonly double total, boundary, action, rounding, variation

    def unknowns(self, int k):
        return self.problem.unknowns(k, True, self.data)

    cpdef bint run(self, int k, int r=-1, fed=None) except -1:
        """Run a tape, with any constants `fed` at each stage. False if that will not do."""
        cdef list held = []
        cdef const pmp_arc* arc = self.problem.part(k, r)
        cdef const pmp_function* f = arc.program.function
        keep_time()
        if f.tape == NULL:
            return False
        require(fed is not None or f.constants == self.problem.arc(k).junction.constants)
        cdef const double* constants = NULL
        if fed is not None:
            constants = read2(held, fed, STAGES * <Size> arc.intervals, f.constants)
        cdef double* scratch = buffer(held, self.problem.own.scratch)
        cdef pmp_status status
        with nogil:
            status = self.problem.library.model(&self.problem.own, arc, self.data, constants, scratch)
        return expect(status) == 1

    def give(self, int k, int r, int first, results, int skipped=0):
        """Set those results from this interval on, a multiple of 8, after any that are `skipped`."""
        cdef list held = []
        cdef const pmp_arc* arc = self.problem.part(k, r)
        cdef int n = extent(results, 0) // STAGES, count = extent(results, 1)
        require(0 <= first <= arc.intervals - n and not first % 8)
        require(0 <= skipped <= arc.trial.gradient - arc.trial.results - count)
        cdef pmp_table given = pmp_table(
            <double*> read2(held, results, STAGES * <Size> n, count), count
        )
        self.problem.library.write(
            self.data + arc.trial.batches, arc.trial.rows, arc.trial.results + skipped, count,
            first, first + n, given,
        )

    cpdef bint run_junction(self, int k) except -1:
        """As `run`."""
        cdef list held = []
        if self.problem.arc(k).junction.tape == NULL:
            return False
        cdef double* scratch = buffer(held, self.problem.own.scratch)
        status = self.problem.library.junction_model(&self.problem.own, k, self.data, scratch)
        return status == PMP_DONE

    def give_junction(self, int k, values, slopes, bends):
        cdef list held = []
        cdef const pmp_arc* arc = self.problem.arc(k)
        cdef Size d = arc.program.states, r = arc.junction.outputs
        put(self.data + arc.trial.values, read1(held, values, r), r)
        put(self.data + arc.trial.slopes, read2(held, slopes, r, d), r * d)
        put(self.data + arc.trial.bends, read2(held, bends, d, d), d * d)

    def finish_alone(self):
        """As `finish` after running all its tapes, or None if one of those needs help."""
        cdef int k, r
        for k in range(self.problem.own.arcs):
            for r in range(-1, self.problem.own.arc[k].repeats):
                if not self.run(k, r):
                    return None
            if not self.run_junction(k):
                return None
        return self.finish()

    cpdef tuple finish(self):
        """Returns the cost, the violation, the total, the residual, and whether they are finite."""
        cdef pmp_norms norms
        with nogil:
            self.problem.library.measure(&self.problem.own, self.data, &norms)
        self.total, self.boundary = norms.total, norms.boundary
        self.action, self.rounding, self.variation = norms.action, norms.rounding, norms.variation
        return norms.cost, norms.violation, norms.total, norms.residual, <bint> norms.finite

    def of_arc(self, int k):
        """Its cost, whether it is finite, and its junction's outputs."""
        cdef const pmp_arc* arc = self.problem.arc(k)
        values = copied(self.data + arc.trial.values, 1, arc.junction.outputs, 0)
        return self.data[arc.trial.cost], self.data[arc.trial.finite] != 0, values

    def hamiltonian(self, int k, int r=-1):
        """H at the stages (N s,), its gradient in y (N s, 2d), and its rate in t."""
        cdef list out = []
        cdef const pmp_arc* arc = self.problem.part(k, r)
        cdef const pmp_routines* library = self.problem.library
        cdef const double* batches = self.data + arc.trial.batches
        cdef Size n = arc.intervals, d = arc.program.states, rows = arc.trial.rows
        library.read(batches, rows, arc.trial.value, 1, n, pmp_table(new1(out, STAGES * n), 1))
        cdef double* flow = new2(out, STAGES * n, 2 * d)
        library.read(batches, rows, arc.trial.gradient, d, n, pmp_table(flow, 2 * d))
        library.read(batches, rows, arc.trial.results, d, n, pmp_table(flow + d, 2 * d))
        library.rates(arc, self.data, new1(out, STAGES * n))
        return out

    def bias(self, int k, int r=-1):
        """The fields of the barrier's `Bias` at the stages."""
        cdef list held = [], out = []
        cdef const pmp_arc* arc = self.problem.part(k, r)
        cdef double* gaps = new1(out, STAGES * <Size> arc.intervals)
        cdef double* bounds = new1(out, STAGES * <Size> arc.intervals)
        self.problem.library.bias(
            arc, self.data, gaps, bounds, buffer(held, self.problem.own.scratch)
        )
        return out

    def estimated(self, int k, Plan plan not None):
        """The fields of an arc's `Errors`, or None if a derivative is lost.

        The `plan` is the arc's own, without its slopes in x.
        """
        cdef list held = [], out = []
        cdef const pmp_arc* arc = self.problem.arc(k)
        cdef const pmp_routines* library = self.problem.library
        cdef pmp_program g = arc.program
        cdef const pmp_function* f = &plan.own
        require(plan.settles(g.states) and f.constants == arc.junction.constants)
        require(f.variables == g.function.variables and f.outputs == g.function.outputs)
        g.function, g.pattern = f, plan.pattern(g.states)
        cdef Size n = arc.intervals, s
        cdef double* errors = new1(out, n)
        cdef double* bounds = new1(out, n)
        cdef double* smoothing = new1(out, n)
        cdef double* bias = buffer(held, 2 * STAGES * n)
        cdef double* scratch = buffer(
            held, max(library.estimate_scratch(&g), self.problem.own.scratch)
        )
        cdef double weight, bound = 0
        cdef pmp_status status
        with nogil:
            library.bias(arc, self.data, bias, bias + STAGES * n, scratch)
            for s in range(STAGES * n):
                weight = arc.steps[s // STAGES] * arc.rule.state[3][s % STAGES]
                smoothing[s // STAGES] += weight * bias[s]
                bound += weight * bias[STAGES * n + s]
            status = library.estimate(&self.problem.own, k, &g, self.data, errors, bounds, scratch)
        return (*out, bound) if expect(status) else None

    def edges(self, int k, given=None):
        """Whether it crosses an arc's edges, and their `Nearness`.

        With no tape, that is made of the `given` one for each of their slopes at each stage.
        """
        cdef list held = []
        cdef const pmp_arc* arc = self.problem.arc(k)
        cdef const pmp_routines* library = self.problem.library
        require(arc.edges != NULL and (arc.edges.tape == NULL) == (given is not None))
        cdef Size count = arc.edges.start[arc.edges.outputs], n = arc.intervals
        cdef Nearness found = Nearness.__new__(Nearness)
        found.problem, found.arc, found.held = self.problem, arc, []
        found.data = buffer(found.held, count * arc.batches * STAGES * library.lanes)
        if given is not None:
            rows = pmp_table(<double*> read2(held, given, STAGES * n, count), count)
            library.write(found.data, count, 0, count, 0, n, rows)
            return True, found
        cdef double* scratch = buffer(held, library.edges_scratch(arc.edges))
        cdef bint crossed
        with nogil:
            crossed = library.edges(arc, self.data, found.data, scratch)
        return crossed, found


cdef class Nearness:
    cdef Problem problem
    cdef const pmp_arc* arc
    cdef double* data
    cdef list held


cdef class Equations:
    """The factors at a trial, with an aim. `extras` may have each arc's `Nearness` and switches.

    Attributes:
        sound: whether the factors are finite, and needed no pivoting.
        convex: whether they have the inertia of a minimum.
    """

    cdef pmp_equations own
    cdef Trial trial
    cdef double* aim
    cdef list held
    cdef bint solvable
    cdef readonly bint sound, convex

    def __init__(
        self, Trial trial not None, double shift, double singular_weight, double proximal,
        bint restoring, double margin=0, extras=None,
    ):
        cdef Problem problem = trial.problem
        cdef list held = []
        self.trial, self.held, self.solvable = trial, [], not margin
        self.own.problem, self.own.trial = &problem.own, trial.data
        self.own.terms = pmp_terms(shift, singular_weight, proximal, margin, restoring, NULL)
        if extras is not None:
            self.own.terms.extra = self.described(extras)
        self.own.factors = buffer(self.held, problem.own.factors)
        self.aim = buffer(self.held, problem.own.aim)
        cdef double* scratch = buffer(held, problem.own.scratch)
        cdef pmp_status status
        with nogil:
            status = problem.library.factorize(&self.own, self.aim, scratch)
        self.sound, self.convex = expect(status), self.own.convex

    cdef const pmp_extra* described(self, extras) except NULL:
        cdef pmp_extra* found = <pmp_extra*> new_places(self.held, 2 * len(extras))
        cdef const pmp_arc* arc
        cdef Nearness nearness
        cdef Size k
        require(len(extras) == self.own.problem.arcs)
        for k in range(len(extras)):
            arc, (nearness, switches) = &self.own.problem.arc[k], extras[k]
            if nearness is not None:
                require(nearness.arc == arc)
                self.held.append(nearness)
                found[k].nearness = nearness.data
            if switches is not None:
                found[k].switches = read2(
                    self.held, switches, STAGES * <Size> arc.intervals, 2 * arc.program.states + 1
                )
                self.solvable = False
        return found

    cdef Equations aimed_anew(self):
        cdef Equations found = Equations.__new__(Equations)
        require(self.solvable and self.sound)
        found.own, found.trial, found.held = self.own, self.trial, [self]
        found.solvable, found.sound, found.convex = True, True, self.convex
        found.aim = buffer(found.held, self.own.problem.aim)
        return found

    def corrected(self, Trial trial not None, double weight):
        cdef Equations found = self.aimed_anew()
        require(trial.problem is self.trial.problem)
        with nogil:
            put(found.aim, self.aim, self.own.problem.aim)
            trial.problem.library.correct(&self.own, trial.data, weight, found.aim)
        return found

    def tilted(self, forces):
        """For the forces at all nodes of all arcs, in one flat array."""
        cdef Equations found = self.aimed_anew()
        cdef list held = []
        cdef const pmp_arc* arc
        cdef Size k, count = 0
        for k in range(self.own.problem.arcs):
            arc = &self.own.problem.arc[k]
            count += <Size> (arc.links + 1) * arc.program.states
        self.trial.problem.library.tilt(&self.own, read1(held, forces, count), found.aim)
        return found

    def solve(self):
        """The `Direction`, or None if these equations need a solver that pivots."""
        require(self.solvable)
        if not self.sound:
            return None
        cdef Direction found = Direction.__new__(Direction)
        cdef list held = []
        found.trial, found.restoring, found.held = self.trial, self.own.terms.restoring, []
        found.data = buffer(found.held, self.own.problem.direction)
        cdef double* scratch = buffer(held, self.own.problem.scratch)
        cdef pmp_status status
        with nogil:
            status = self.trial.problem.library.solve(
                &self.own, self.aim, found.data, &found.own, scratch
            )
        return found if expect(status) else None

    def to_go(self, int k):
        cdef list held = [], out = []
        cdef const pmp_arc* arc = self.trial.problem.arc(k)
        require(self.solvable and self.sound)
        cdef double* hessians = new3(out, arc.links + 1, arc.program.states, arc.program.states)
        cdef double* scratch = buffer(held, self.own.problem.scratch)
        with nogil:
            self.trial.problem.library.to_go(&self.own, k, hessians, scratch)
        return out[0]


cdef class Direction:
    cdef pmp_measures own
    cdef Trial trial
    cdef double* data
    cdef list held
    cdef bint restoring

    @property
    def sizes(self):
        """Those of the states, the costates, the choices, and the states and controls."""
        return self.own.state_size, self.own.costate_size, self.own.choice_size, self.own.size

    @property
    def curvature(self):
        return self.own.curvature

    @property
    def longest(self):
        return self.own.longest

    @property
    def accuracy(self):
        """The error, and the number of refinements."""
        return self.own.error, self.own.refinements

    def changes(self, int k):
        return self.trial.problem.unknowns(k, False, self.data)

    def take(self, double length):
        """An unfinished trial."""
        cdef Problem problem = self.trial.problem
        cdef Trial found = problem.blank()
        with nogil:
            problem.library.take(
                &problem.own, self.trial.data, self.data, length, self.restoring, found.data
            )
        return found

    def remainder(self, Trial after not None):
        cdef Problem problem = self.trial.problem
        require(after.problem is problem)
        return problem.library.remainder(&problem.own, self.trial.data, self.data, after.data)
