"""Differentiate a tape into a longer one, which the library runs."""

cimport numpy as cnp
from libc cimport math as m

from arrays cimport *
from operations cimport *

from numpy import zeros

from .._base.deadline import keep_time
from .._base.small import beside
from .._library.bound import Plan

cnp.import_array()

cdef dict CODES = codes()

cdef enum:
    # The first two nodes of every graph.
    ZERO = 0
    ONE = 1
    MOST_NODES = 1 << 28

# The odd number nearest to 2⁶⁴ over the golden ratio.
cdef unsigned long long MIXING = 0x9E3779B97F4A7C15


cdef struct Node:
    # A leaf has the place of its input or of its number instead of operands.
    int code, first, second


cdef class Graph:
    """Nodes of up to two operands, each distinct one once."""

    cdef Node* nodes
    # A hash table of the nodes' places, plus one. It is twice as large as their room.
    cdef int* table
    cdef Size count, room
    cdef list numbers, held
    cdef dict constants

    def __init__(self):
        self.numbers, self.constants = [], {}
        self.grow(256)
        self.constant(0.0)
        self.constant(1.0)

    cdef int grow(self, Size room) except -1:
        cdef list held = []
        cdef Size f
        if room > MOST_NODES:
            raise MemoryError("The model's derivatives have too many operations.")
        cdef Node* nodes = <Node*> fresh(held, cnp.NPY_INT, 2, room, 3, 0, 0)
        self.table, self.room = <int*> fresh(held, cnp.NPY_INT, 1, 2 * room, 0, 0, 0), room
        for f in range(self.count):
            nodes[f] = self.nodes[f]
        self.nodes, self.held = nodes, held
        for f in range(self.count):
            self.slot(nodes[f])[0] = f + 1
        return 0

    cdef int* slot(self, Node node) noexcept:
        """Its place in the table, or the empty one that it would get."""
        cdef unsigned long long key = node.code
        cdef Node* other
        key = ((key * MIXING + node.first) * MIXING + node.second) * MIXING
        cdef Size i = (key >> 32) % (2 * self.room)
        while self.table[i]:
            other = &self.nodes[self.table[i] - 1]
            if (
                other.code == node.code and other.first == node.first
                and other.second == node.second
            ):
                break
            i = (i + 1) % (2 * self.room)
        return &self.table[i]

    cdef Size node(self, int code, Size a, Size b) except -1:
        if code in (ADD, MULTIPLY) and a > b:
            a, b = b, a
        if self.count == self.room:
            self.grow(4 * self.room)
        cdef int* place = self.slot(Node(code, a, b))
        if not place[0]:
            self.nodes[self.count] = Node(code, a, b)
            self.count += 1
            place[0] = self.count
        return place[0] - 1

    cdef Size constant(self, double value) except -1:
        cdef Size place = self.constants.setdefault(
            (value, m.copysign(1, value)), len(self.numbers)
        )
        if place == len(self.numbers):
            self.numbers.append(value)
        return self.node(CONSTANT, place, 0)

    cdef (Size, Size) operands(self, Size f) noexcept:
        """The only one twice, so that it needs no register for a second."""
        cdef Node own = self.nodes[f]
        return own.first, own.first if own.code == NEGATIVE or own.code >= SIN else own.second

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
        cdef int code = self.nodes[f].code
        cdef Size u = self.nodes[f].first, v = self.nodes[f].second, own, other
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
        cdef Size count = self.count, f, u, v, i
        cdef Size* pull = new_places(held, count)
        cdef unsigned char* moves = new_flags(held, count)
        for f in variables:
            moves[f] = True
        for f in range(count):
            if self.nodes[f].code > CONSTANT:
                moves[f] = moves[self.nodes[f].first] or moves[self.nodes[f].second]
        for i, f in enumerate(outputs):
            pull[f] = self.plus(pull[f], weights[i])
        for f in range(count - 1, -1, -1):
            if self.nodes[f].code > CONSTANT:
                u, v = self.nodes[f].first, self.nodes[f].second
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
            if self.nodes[f].code > CONSTANT:
                u, v = change[self.nodes[f].first], change[self.nodes[f].second]
                change[f] = self.plus(self.chained(f, False, u), self.chained(f, True, v))
        return [change[<Size> each] for each in outputs]


cdef tuple scheduled(Graph graph, list results):
    """The library's operations and numbers for these nodes, on as few registers as will do."""
    cdef list held = [], out = []
    cdef Size total = graph.count, count = len(results), f, i, spare = 0, registers = 0
    cdef Size* last_use = new_places(held, total)
    cdef Size* register = new_places(held, total)
    cdef Size* free = new_places(held, total)
    # The results of each node are a linked list. Its places count from 1.
    cdef Size* first_result = new_places(held, total)
    cdef Size* next_result = new_places(held, count + 1)
    cdef Size[2] operands
    for i, f in enumerate(results):
        next_result[i + 1], first_result[f], last_use[f] = first_result[f], i + 1, f + 1
    for f in range(total - 1, -1, -1):
        count += last_use[f] > 0
        if last_use[f] and graph.nodes[f].code > CONSTANT:
            operands[0], operands[1] = graph.operands(f)
            for i in range(2):
                last_use[operands[i]] = max(last_use[operands[i]], f + 1)
    cdef int* step = <int*> fresh(out, cnp.NPY_INT, 2, count, 4, 0, 0)
    for f in range(total):
        if not last_use[f]:
            continue
        if spare:
            spare -= 1
            register[f] = free[spare]
        else:
            register[f], registers = registers, registers + 1
        step[0], step[1] = graph.nodes[f].code, register[f]
        if step[0] <= CONSTANT:
            step[2] = graph.nodes[f].first
        else:
            operands[0], operands[1] = graph.operands(f)
            for i in range(2):
                step[2 + i] = register[operands[i]]
                if last_use[operands[i]] == f + 1:
                    last_use[operands[i]], free[spare], spare = -1, register[operands[i]], spare + 1
        step, i = step + 4, first_result[f]
        while i:
            step[0], step[1], step[2], step[3] = OUTPUT, i - 1, register[f], register[f]
            step, i = step + 4, next_result[i]
        if last_use[f] == f + 1:
            free[spare], spare = register[f], spare + 1
    return out[0], graph.numbers


cdef class Evaluator:
    """See its twin."""

    cdef object tape
    cdef Size k, c, r
    cdef dict plans

    def __init__(self, tape, Size variables, Size constants):
        require(variables >= 0 and constants >= 0)
        self.tape, self.k, self.c, self.r = tape, variables, constants, len(tape.outputs)
        self.plans = {}

    cdef object planned(self, Size first):
        """For −1, it gives the gradient in the constants, and the weights are constants too."""
        cdef Graph graph = Graph()
        cdef Size k = self.k, c = self.c, r = self.r, i, j
        cdef list inputs = [graph.of(INPUT, i) for i in range(k + 1 + c + r)]
        cdef list values = graph.recorded(self.tape, k + 1 + c), weights = inputs[k + 1 + c :]
        if first < 0:
            values = graph.gradient(values, weights, inputs[k + 1 : k + 1 + c])
            return Plan((k, c + r, c), [[]] * c, ([], []), [], *scheduled(graph, values))
        cdef list both = values + [ZERO] * first + graph.gradient(values, weights, inputs[first:k])
        cdef list slopes = [[] for i in range(r)], columns = [[] for i in range(r)], column
        cdef list bends = [], bend_rows = [], bend_columns = [], timed = []
        for j in range(first, k):
            keep_time()
            column = graph.derivative(both[: r + j + 1], inputs[j])
            for i in range(r + j + 1):
                if <Size> column[i] == ZERO:
                    continue
                if i < r:
                    slopes[i].append(column[i])
                    columns[i].append(j)
                else:
                    bends.append(column[i])
                    bend_rows.append(i - r)
                    bend_columns.append(j)
        column = [] if first else graph.derivative(values, inputs[k])
        timed = [i for i, f in enumerate(column) if f != ZERO]
        results = values + [f for row in slopes for f in row] + bends + [column[i] for i in timed]
        return Plan(
            (k, c, r), columns, (bend_rows, bend_columns), timed, *scheduled(graph, results)
        )

    cpdef object plan(self, Size first):
        require(-1 <= first <= self.k)
        if (found := self.plans.get(first)) is None:
            found = self.plans.setdefault(first, self.planned(first))
        return found

    def listed(self):
        return self.plan(0)

    def derivatives(self, w, t, constants, weights, Size first):
        require(first >= 0)
        return self.plan(first).derivatives(w, t, constants, weights)

    def sensitivities(self, w, t, constants, weights):
        both = beside(len(w), constants, weights)
        return self.plan(-1).derivatives(w, t, both, zeros((len(w), self.c)))[0][0]
