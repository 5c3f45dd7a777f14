# Functions with sparse derivatives, and the barrier's problem on one of them.


cdef const int* integers(list held, object given, Size count, Size end) except NULL:
    """So many in [0, end)."""
    cdef int* found = <int*> fresh(held, cnp.NPY_INT, 1, count, 0, 0, 0)
    cdef Size i
    require(len(given) == count)
    for i, each in enumerate(given):
        found[i] = each
        require(0 <= found[i] < end)
    return found


cdef class Pattern:
    cdef pmp_pattern own
    cdef list held


cdef class Plan:
    """A `pmp_function`.

    Args:
        sizes: its numbers of variables, constants and outputs.
        slopes: for each output, the variables that it depends on, in rising order.
        bends: the rows and the columns of the upper Hessian's nonzeros.
        rates: the outputs that depend on time.
        tape: the operations, an array (n, 4) of C's integers; or None.
        numbers: the constants that those read.
    """

    cdef pmp_function own
    cdef list held
    cdef dict patterns
    cdef readonly object sizes, slopes, bends, rates, tape, numbers

    def __init__(self, sizes, slopes, bends, rates, tape=None, numbers=()):
        cdef pmp_function* f = &self.own
        cdef list start = [0], columns = [], held = []
        cdef Size i, e
        self.held, self.patterns = held, {}
        self.sizes, self.slopes, self.bends, self.rates = sizes, slopes, bends, rates
        self.tape, self.numbers = tape, numbers
        f.variables, f.constants, f.outputs = sizes
        require(f.variables >= 0 and f.constants >= 0)
        for row in slopes:
            columns += row
            start.append(len(columns))
        f.bends, f.rates = len(bends[0]), len(rates)
        f.start = integers(held, start, f.outputs + 1, len(columns) + 1)
        f.column = integers(held, columns, len(columns), f.variables)
        f.bend_row = integers(held, bends[0], f.bends, f.variables)
        f.bend_column = integers(held, bends[1], f.bends, f.variables)
        f.rate_row = integers(held, rates, f.rates, f.outputs)
        for i in range(f.outputs):
            for e in range(f.start[i] + 1, f.start[i + 1]):
                require(f.column[e - 1] < f.column[e])
        for e in range(f.bends):
            require(f.bend_row[e] <= f.bend_column[e])
        if tape is not None:
            self.set_tape(tape, numbers)

    @property
    def variables(self):
        return self.own.variables

    @property
    def width(self):
        """The number of its results."""
        return self.results()

    @property
    def has_tape(self):
        return self.own.tape != NULL

    cdef int set_tape(self, tape, numbers) except -1:
        cdef pmp_function* f = &self.own
        cdef pmp_operation op
        cdef Size i, count = len(numbers), inputs = f.variables + 1 + f.constants + f.outputs
        f.operations = extent(tape, 0)
        f.tape = <pmp_operation*> checked(self.held, tape, cnp.NPY_INT, 2, f.operations, 4, 0, 0)
        f.numbers = read1(self.held, numbers, count)
        for i in range(f.operations):
            op = f.tape[i]
            require(0 <= op.code <= PMP_OUTPUT and op.to >= 0 and op.first >= 0 and op.second >= 0)
            if op.code <= PMP_CONSTANT:
                require(op.first < (inputs if op.code == PMP_INPUT else count))
            else:
                require(op.first < f.registers and op.second < f.registers)
            if op.code == PMP_OUTPUT:
                require(op.to < self.results())
            else:
                f.registers = max(f.registers, op.to + 1)
        return 0

    cdef inline int results(self) noexcept:
        return self.own.outputs + self.own.start[self.own.outputs] + self.own.bends + self.own.rates

    cdef const pmp_pattern* pattern(self, int states) except NULL:
        cdef Pattern found = self.patterns.get(states)
        if found is not None:
            return &found.own
        require(0 <= states <= self.own.variables and states < self.own.outputs)
        cdef list scratch = []
        cdef unsigned char* filled = new_flags(scratch, <Size> states * states)
        cdef int* order = <int*> fresh(scratch, cnp.NPY_INT, 1, 3 * states, 0, 0, 0)
        cdef size_t size = pmp_pattern_room(&self.own, states, filled, order)
        found = Pattern.__new__(Pattern)
        found.held = []
        cdef int* room = <int*> fresh(found.held, cnp.NPY_INT, 1, size, 0, 0, 0)
        pmp_find_pattern(&self.own, states, filled, order, room, &found.own)
        found = self.patterns.setdefault(states, found)
        return &found.own

    def derivatives(self, w, t, constants, weights):
        """The parts of `Function.derivatives`, and whether they are all finite."""
        cdef list held = [], out = []
        cdef const pmp_function* f = &self.own
        cdef const pmp_routines* library = chosen
        cdef Size n = extent(w, 0), k = f.variables, r = f.outputs, done = 0, count, i
        require(f.tape != NULL and is_table(w) and is_table(weights))
        cdef pmp_table[4] inputs = [
            table(held, w, n, k),
            pmp_table(<double*> read1(held, t, n), 1),
            table(held, constants, n, f.constants),
            table(held, weights, n, r),
        ]
        cdef double* results[4]
        cdef Size[4] sizes = [r, r * k, k * k, r]
        results[0], results[1] = new2(out, n, r), new3(out, n, r, k)
        results[2], results[3] = new3(out, n, k, k), new2(out, n, r)
        cdef double* scratch = buffer(held, library.function_scratch(f))
        cdef bint finite = True
        while done < n:
            keep_time()
            count = min(n - done, 48 + BETWEEN_LOOKS // (f.operations + 1))
            with nogil:
                finite &= library.derivatives(f, count, inputs, results, scratch)
            for i in range(4):
                inputs[i].data += count * inputs[i].stride
                results[i] += count * sizes[i]
            done += count
        return out, finite

    def nonzeros(self, w, t, constants):
        """Its results at n points with weights of zero, shape (n, results)."""
        cdef list held = [], out = []
        cdef const pmp_function* f = &self.own
        cdef const pmp_routines* library = chosen
        cdef Size n = extent(w, 0)
        require(f.tape != NULL and is_table(w))
        cdef pmp_table[4] inputs = [
            table(held, w, n, f.variables),
            pmp_table(<double*> read1(held, t, n), 1),
            table(held, constants, n, f.constants),
            pmp_table(new1(held, f.outputs), 0),
        ]
        cdef double* results = new2(out, n, self.results())
        cdef double* scratch = buffer(held, library.function_scratch(f))
        with nogil:
            library.nonzeros(f, n, inputs, results, scratch)
        return out[0]

    cdef bint settles(self, int states) noexcept:
        """Whether it has a tape, and no bend in a state."""
        for i in range(self.own.bends):
            if self.own.bend_row[i] < states:
                return False
        return self.own.tape != NULL

    def settled(self, layout, constants, p, x, t, inner):
        """As `Lifted.settle`, or None if a derivative is lost. It needs no slopes in x."""
        cdef list held = [], out = []
        cdef const pmp_routines* library = chosen
        cdef pmp_program g
        cdef Size n = extent(x, 0), d = extent(x, 1), done = 0, count, i
        describe_program(&g, held, self, d, layout)
        require(self.settles(d) and is_table(p) and is_table(x))
        cdef Size width = g.controls + 3 * g.rows
        cdef pmp_table[4] at = [
            table(held, p, n, d),
            table(held, x, n, d),
            pmp_table(<double*> read1(held, t, n), 1),
            table(held, constants, n, self.own.constants),
        ]
        out.append(copied(read2(held, inner, n, width), 2, n, width))
        cdef double* unknowns = <double*> cnp.PyArray_DATA(<cnp.ndarray> out[0])
        cdef double* values = new1(out, n)
        cdef double* scratch = buffer(held, library.settle_scratch(&g))
        cdef pmp_status status
        while done < n:
            keep_time()
            count = min(n - done, 48 + BETWEEN_LOOKS // (20 * (self.own.operations + width)))
            with nogil:
                status = library.settle(
                    &g, count, at, unknowns + done * width, values + done, scratch
                )
            if not expect(status):
                return None
            for i in range(4):
                at[i].data += count * at[i].stride
            done += count
        return tuple(out)


cdef int describe_program(pmp_program* g, list held, Plan plan, int states, layout) except -1:
    """All but its constants, from the barrier's `Layout`."""
    cdef int m = plan.own.variables - states, k = plan.own.outputs - states - 1
    held.append(plan)
    g.function, g.pattern = &plan.own, plan.pattern(states)
    g.states, g.controls, g.rows = states, m, k
    (
        g.delta, g.penalized, g.curved, g.conic, centre, pull, sizes, deltas, give, kept, scales,
        controlled, stops, box,
    ) = fields(layout)
    require(0 <= g.penalized <= k)
    g.centre, g.pull, g.sizes = read1(held, centre, m), read1(held, pull, m), read1(held, sizes, m)
    g.deltas, g.give, g.kept = read1(held, deltas, k), read1(held, give, k), read1(held, kept, k)
    g.row_scales = read1(held, scales, k)
    g.controlled, g.stops = read_flags(held, controlled, k), read_flags(held, stops, k)
    g.box = NULL
    if box is not None:
        g.box = read2(held, box, 2, m)
    cdef int i, faces = g.penalized
    for i in range(2 * m if g.box != NULL else 0):
        faces += g.box[i] - g.box[i] == 0 and g.box[i % m] < g.box[m + i % m]
    require(faces <= k)
    return 0
