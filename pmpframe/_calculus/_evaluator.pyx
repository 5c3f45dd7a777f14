"""Differentiate a tape into a longer one, and run that on a block of points at a time."""

cimport numpy as cnp
from libc cimport math as m

from arrays cimport *
from operations cimport *

from .._base.deadline import keep_time

cnp.import_array()

cdef dict CODES = codes()

cdef enum:
    # The first two nodes of every graph.
    ZERO = 0
    ONE = 1
    # So many points share each pass through the operations.
    BLOCK = 64
    # The clock is read after about so many operations on one number.
    BETWEEN_LOOKS = 20_000_000
    # A node's key holds two operands of so many bits.
    BITS = 28


cdef class Graph:
    """Nodes of up to two operands, each distinct one once. A leaf has its number instead."""

    cdef list codes, firsts, seconds
    cdef dict places

    def __init__(self):
        self.codes, self.firsts, self.seconds, self.places = [], [], [], {}
        self.constant(0.0)
        self.constant(1.0)

    cdef Size appended(self, key, int code, first, second) except -1:
        if (place := self.places.get(key)) is None:
            if len(self.codes) >> BITS:
                raise MemoryError("The model's derivatives have too many operations.")
            self.places[key] = place = len(self.codes)
            self.codes.append(code)
            self.firsts.append(first)
            self.seconds.append(second)
        return place

    cdef Size constant(self, double value) except -1:
        return self.appended((value, m.copysign(1, value)), CONSTANT, value, 0)

    cdef Size node(self, int code, Size a, Size b) except -1:
        if code in (ADD, MULTIPLY) and a > b:
            a, b = b, a
        return self.appended((((<long long> code << BITS) | a) << BITS) | b, code, a, b)

    cdef Size of(self, int code, Size a) except -1:
        return self.node(code, a, ZERO)

    cdef Size plus(self, Size a, Size b) except -1:
        return b if a == ZERO else a if b == ZERO else self.node(ADD, a, b)

    cdef Size times(self, Size a, Size b) except -1:
        if a == ZERO or b == ZERO:
            return ZERO
        return b if a == ONE else a if b == ONE else self.node(MULTIPLY, a, b)

    cdef list recorded(self, tape, Size inputs):
        """The nodes of the tape's outputs."""
        cdef list found = []
        for name, operands in tape.nodes:
            if name == "constant":
                found.append(self.constant(operands[0]))
            elif name == "input":
                require(0 <= operands[0] < inputs)
                found.append(self.of(INPUT, operands[0]))
            elif name == "where":
                test, yes, no = found[operands[0]], found[operands[1]], found[operands[2]]
                no = self.node(GATE, self.node(EQUAL, test, ZERO), no)
                found.append(self.node(ADD, self.node(GATE, test, yes), no))
            else:
                second = found[operands[1]] if len(operands) > 1 else ZERO
                found.append(self.node(CODES[name], found[operands[0]], second))
        return [found[i] for i in tape.outputs]

    cdef Size chained(self, Size f, bint second, Size change) except -1:
        """`change` times the slope of node f in its first or its `second` operand."""
        if change == ZERO:
            return ZERO
        cdef int code = self.codes[f]
        cdef Size u = self.firsts[f], v = self.seconds[f], own, other
        if code == ADD or (code == SUBTRACT and not second):
            return change
        if code in (SUBTRACT, NEGATIVE):
            return self.of(NEGATIVE, change)
        if code == GATE:
            return self.node(GATE, u, change) if second else ZERO
        if code == MULTIPLY:
            return self.times(change, u if second else v)
        if code == DIVIDE and not second:
            return self.node(DIVIDE, change, v)
        if code in (MAXIMUM, MINIMUM):  # At a tie, each operand has half.
            if second:
                u, v = v, u
            own, other = self.node(LESS_EQUAL, u, v), self.node(LESS_EQUAL, v, u)
            own = self.node(DIVIDE, own if code == MINIMUM else other, self.plus(own, other))
            return self.times(change, own)
        return self.times(change, self.slope(f, code, u, v, second))

    cdef Size slope(self, Size f, int code, Size u, Size v, bint second) except -1:
        cdef Size found
        if code == DIVIDE:
            return self.of(NEGATIVE, self.node(DIVIDE, f, v))
        if code == POWER and second:
            return self.times(f, self.of(LOG, u))
        if code == POWER:
            return self.times(v, self.node(POWER, u, self.node(SUBTRACT, v, ONE)))
        if code == ARCTAN2:
            found = self.plus(self.times(u, u), self.times(v, v))
            return self.node(DIVIDE, self.of(NEGATIVE, u) if second else v, found)
        if code == SIN:
            return self.of(COS, u)
        if code == COS:
            return self.of(NEGATIVE, self.of(SIN, u))
        if code in (TAN, TANH):
            return self.node(ADD if code == TAN else SUBTRACT, ONE, self.times(f, f))
        if code in (SINH, COSH):
            return self.of(COSH if code == SINH else SINH, u)
        if code in (EXP, EXPM1):
            return self.of(EXP, u)
        if code in (LOG, LOG1P):
            return self.node(DIVIDE, ONE, u if code == LOG else self.plus(ONE, u))
        if code == SQRT:
            return self.node(DIVIDE, self.constant(0.5), f)
        if code == ABSOLUTE:
            return self.of(SIGN, u)
        if code in (ARCTAN, ARCSINH):
            found = self.plus(ONE, self.times(u, u))
        elif code in (ARCSIN, ARCCOS, ARCTANH):
            found = self.node(SUBTRACT, ONE, self.times(u, u))
        elif code == ARCCOSH:
            found = self.node(SUBTRACT, self.times(u, u), ONE)
        else:  # The rest are steps.
            return ZERO
        found = self.node(DIVIDE, ONE, found if code in (ARCTAN, ARCTANH) else self.of(SQRT, found))
        return self.of(NEGATIVE, found) if code == ARCCOS else found

    cdef list gradient(self, list outputs, list weights, list variables):
        """That of the weighted sum of the outputs, by one sweep backward."""
        cdef list held = []
        cdef Size count = len(self.codes), f, u, v, i
        cdef Size* pull = new_places(held, count)
        cdef unsigned char* moves = new_flags(held, count)
        for f in variables:
            moves[f] = True
        for f in range(count):
            if <int> self.codes[f] > CONSTANT:
                moves[f] = moves[<Size> self.firsts[f]] or moves[<Size> self.seconds[f]]
        for i, f in enumerate(outputs):
            pull[f] = self.plus(pull[f], weights[i])
        for f in range(count - 1, -1, -1):
            if <int> self.codes[f] > CONSTANT:
                u, v = self.firsts[f], self.seconds[f]
                if moves[u]:
                    pull[u] = self.plus(pull[u], self.chained(f, False, pull[f]))
                if moves[v]:
                    pull[v] = self.plus(pull[v], self.chained(f, True, pull[f]))
        return [pull[<Size> each] for each in variables]

    cdef list derivative(self, list outputs, Size variable):
        """Those of the outputs in one variable, by a sweep forward."""
        cdef list held = []
        cdef Size count = max(outputs + [variable]) + 1, f, u, v
        cdef Size* change = new_places(held, count)
        change[variable] = ONE
        for f in range(variable + 1, count):
            if <int> self.codes[f] > CONSTANT:
                u, v = change[<Size> self.firsts[f]], change[<Size> self.seconds[f]]
                change[f] = self.plus(self.chained(f, False, u), self.chained(f, True, v))
        return [change[<Size> each] for each in outputs]


cdef struct Source:
    # Where an input is for the first point, and how far on for each next one.
    const double* first
    Size stride


cdef class Plan:
    """The operations that some results need, on as few registers as will do.

    Each of the `results` lists the nodes for one point's entries of an array.
    """

    cdef list held
    cdef Size count, registers, stores
    # Rows of (code, register, operands) and of (register, array, entry).
    cdef Size* steps
    cdef Size* stored
    cdef double* numbers

    def __init__(self, Graph graph, list results):
        cdef list scratch = [], entries
        cdef Size total = len(graph.codes), f, i, j, spare = 0
        cdef Size* last_use = new_places(scratch, total)
        cdef Size* register = new_places(scratch, total)
        cdef Size* free = new_places(scratch, total)
        cdef Size* step
        cdef Size[2] operands
        for entries in results:
            for f in entries:
                last_use[f] = total
                self.stores += f != ZERO
        for f in range(total - 1, -1, -1):
            self.count += last_use[f] > 0
            if last_use[f] and <int> graph.codes[f] > CONSTANT:
                operands = [graph.firsts[f], graph.seconds[f]]
                for i in range(2):
                    last_use[operands[i]] = max(last_use[operands[i]], f)
        self.held = []
        self.steps = step = new_places(self.held, 4 * self.count)
        self.numbers = new1(self.held, self.count)
        for f in range(total):
            if not last_use[f]:
                continue
            if spare:
                spare -= 1
                register[f] = free[spare]
            else:
                register[f] = self.registers
                self.registers += 1
            step[0], step[1] = graph.codes[f], register[f]
            if step[0] == CONSTANT:
                self.numbers[(step - self.steps) // 4] = graph.firsts[f]
            elif step[0] == INPUT:
                step[2] = graph.firsts[f]
            else:
                operands = [graph.firsts[f], graph.seconds[f]]
                for i in range(2):
                    step[2 + i] = register[operands[i]]
                    if last_use[operands[i]] == f:
                        last_use[operands[i]], free[spare] = -1, register[operands[i]]
                        spare += 1
            step += 4
        self.stored = step = new_places(self.held, 3 * self.stores)
        for i, entries in enumerate(results):
            for j, f in enumerate(entries):
                if f != ZERO:
                    step[0], step[1], step[2] = register[f], i, j
                    step += 3

    cdef bint run(
        self, Size n, const Source* inputs, double** arrays, const Size* widths
    ) except -1:
        """Fill the `arrays`, which start as zeros. Returns whether all results are finite."""
        cdef list held = []
        cdef Size room = min(n, BLOCK), done = 0, end, size, i, j, width
        cdef double* work = new1(held, self.registers * room)
        cdef double* target
        cdef const double* source
        cdef int lost = 0
        while done < n:
            keep_time()
            end = min(n, done + BLOCK + BETWEEN_LOOKS // (self.count + 1))
            with nogil:
                while done < end:
                    size = min(room, n - done)
                    self.compute(work, room, size, inputs, done)
                    for i in range(self.stores):
                        source = work + room * self.stored[3 * i]
                        width = widths[self.stored[3 * i + 1]]
                        target = (
                            arrays[self.stored[3 * i + 1]] + done * width + self.stored[3 * i + 2]
                        )
                        for j in range(size):
                            target[j * width] = source[j]
                            lost |= not m.isfinite(source[j])
                    done += size
        return not lost

    cdef void compute(
        self, double* work, Size room, Size n, const Source* inputs, Size done
    ) noexcept nogil:
        cdef Size k, i, code, stride
        cdef double* f
        cdef const double* u
        for k in range(self.count):
            code, f = self.steps[4 * k], work + room * self.steps[4 * k + 1]
            if code == INPUT:
                u = inputs[self.steps[4 * k + 2]].first
                stride = inputs[self.steps[4 * k + 2]].stride
                for i in range(n):
                    f[i] = u[(done + i) * stride]
            elif code == CONSTANT:
                for i in range(n):
                    f[i] = self.numbers[k]
            else:
                u = work + room * self.steps[4 * k + 2]
                operate(code, f, u, work + room * self.steps[4 * k + 3], n)


cdef class Evaluator:
    """See its twin."""

    cdef object tape
    cdef Size k, c, r
    cdef dict plans

    def __init__(self, tape, Size variables, Size constants):
        require(variables >= 0 and constants >= 0)
        self.tape, self.k, self.c, self.r = tape, variables, constants, len(tape.outputs)
        self.plans = {}

    cdef Plan planned(self, Size first):
        """For the derivatives in the variables from this one on; for −1, in the constants."""
        cdef Graph graph = Graph()
        cdef Size k = self.k, r = self.r, i, j
        cdef list inputs = [graph.of(INPUT, i) for i in range(k + 1 + self.c + r)]
        cdef list values = graph.recorded(self.tape, k + 1 + self.c)
        cdef list weights = inputs[len(inputs) - r :]
        if first < 0:
            return Plan(graph, [graph.gradient(values, weights, inputs[k + 1 : k + 1 + self.c])])
        cdef list gradient = [ZERO] * first + graph.gradient(values, weights, inputs[first:k])
        cdef list jacobian = [ZERO] * (r * k), hessian = [ZERO] * (k * k), column
        for j in range(first, k):
            keep_time()
            column = graph.derivative(values + gradient, inputs[j])
            jacobian[j::k] = column[:r]
            for i in range(first, j + 1):
                hessian[i * k + j] = hessian[j * k + i] = column[r + i]
        rate = [] if first else graph.derivative(values, inputs[k])
        return Plan(graph, [values, jacobian, hessian, rate])

    cdef bint run(
        self, Size first, w, t, constants, weights, double** arrays, Size* widths
    ) except -1:
        cdef list held = []
        cdef Size n = extent(w, 0), k = self.k, c = self.c, r = self.r, i
        cdef bint varying = constants.ndim > 1
        cdef Source* inputs = <Source*> new_places(held, 2 * (k + 1 + c + r))
        cdef const double* data = read2(held, w, n, k)
        for i in range(k):
            inputs[i] = Source(data + i, k)
        inputs[k] = Source(read1(held, t, n), 1)
        data = read2(held, constants, n, c) if varying else read1(held, constants, c)
        for i in range(c):
            inputs[k + 1 + i] = Source(data + i, c * varying)
        data = read2(held, weights, n, r)
        for i in range(r):
            inputs[k + 1 + c + i] = Source(data + i, r)
        if (plan := self.plans.get(first)) is None:
            self.plans[first] = plan = self.planned(first)
        return (<Plan> plan).run(n, inputs, arrays, widths)

    def derivatives(self, w, t, constants, weights, Size first):
        cdef list out = []
        cdef Size n = extent(w, 0), k = self.k, r = self.r
        require(0 <= first <= k)
        cdef double* arrays[4]
        cdef Size[4] widths = [r, r * k, k * k, r]
        arrays[0], arrays[1] = new2(out, n, r), new3(out, n, r, k)
        arrays[2], arrays[3] = new3(out, n, k, k), new2(out, n, r)
        return out, self.run(first, w, t, constants, weights, arrays, widths)

    def sensitivities(self, w, t, constants, weights):
        cdef list out = []
        cdef double* array = new2(out, extent(w, 0), self.c)
        self.run(-1, w, t, constants, weights, &array, &self.c)
        return out[0]
