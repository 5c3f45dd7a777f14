"""The kernels of `conditions.py`."""

cimport numpy as cnp
from libc.math cimport copysign, fabs, log, sqrt

from arrays cimport *
from dense cimport *

from . import conditions as twins

cnp.import_array()

cdef double BOUNDARY_FRACTION = twins.BOUNDARY_FRACTION, YIELD_BOUND = twins.YIELD_BOUND


cdef struct Terms:
    # The first `equal` targets are equalities.
    Size d, q, o, equal
    double cost, delta
    const double *state
    const double *targets
    const double *onward
    const double *give
    const double *weights
    const double *slacks


cdef Terms terms_of(list held, terms) except *:
    cdef Terms own
    own.cost, own.delta, state, targets, onward, give, weights, slacks = fields(terms)
    own.d, own.q, own.o = extent(state, 0), extent(give, 0), extent(onward, 0)
    own.equal = own.q - extent(slacks, 0)
    require(own.equal >= 0)
    own.state, own.targets = read1(held, state, own.d), read1(held, targets, own.q)
    own.onward, own.give = read1(held, onward, own.o), read1(held, give, own.q)
    own.weights = read1(held, weights, own.q + own.o)
    own.slacks = read1(held, slacks, own.q - own.equal)
    return own


def residuals(terms, found, node, after):
    cdef list held = [], out = []
    cdef Terms own = terms_of(held, terms)
    cdef Size d = own.d, q = own.q, r = 1 + q + own.o, i, j
    cdef const double* values = read1(held, found[0], r)
    cdef const double* jacobian = read2(held, found[1], r, d)
    cdef const double* hessian = read2(held, found[2], d, d)
    cdef const double* y = read1(held, node, 2 * d)
    cdef const double* onward = read1(held, after, own.o)
    cdef double* transversality = new1(out, d)
    cdef double* miss = new1(out, q)
    cdef double* jump = new1(out, own.o)
    cdef double cost = values[0], violation = 0, residual = 0, priced = 0, size, slack
    with nogil:
        for i in range(d):
            transversality[i], size = y[d + i] - jacobian[i], own.cost / own.state[i]
            for j in range(1, r):
                transversality[i] -= own.weights[j - 1] * jacobian[j * d + i]
            for j in range(d):
                size += fabs(hessian[i * d + j]) * own.state[j]
            residual = most(residual, fabs(transversality[i] / size))
        for i in range(q):
            miss[i] = values[1 + i] - own.give[i] * own.weights[i]
            cost += own.give[i] * own.weights[i] * own.weights[i] / 2
            if i >= own.equal:
                slack = own.slacks[i - own.equal]
                miss[i] += slack
                cost -= own.delta * log(slack / own.targets[i])
                residual = most(residual, fabs((slack * own.weights[i] - own.delta) / own.cost))
            size, priced = fabs(miss[i] / own.targets[i]), priced + own.weights[i] * miss[i]
            violation, residual = violation + size, most(residual, size)
        for i in range(own.o):
            priced -= own.weights[q + i] * (onward[i] - values[1 + q + i])
            jump[i] = (onward[i] - values[1 + q + i]) / own.onward[i]
            violation, residual = violation + fabs(jump[i]), most(residual, fabs(jump[i]))
    return out[0], out[1], out[2], cost, violation, residual, cost + priced


cdef void reflect(double* a, Size rows, Size columns, Size lead) noexcept nogil:
    """As `_reflected`."""
    cdef Size i, j, k, best
    cdef double size, rest, top, pivot, share
    for k in range(columns):
        best = k
        for i in range(k + 1, rows):
            best = i if fabs(a[i * lead + k]) > fabs(a[best * lead + k]) else best
        for j in range(k, lead):
            a[k * lead + j], a[best * lead + j] = a[best * lead + j], a[k * lead + j]
        size = rest = 0
        for i in range(k + 1, rows):
            size = most(size, fabs(a[i * lead + k]))
        if size == 0:
            continue
        top = a[k * lead + k]
        size = most(size, fabs(top))
        for i in range(k, rows):
            rest += (a[i * lead + k] / size) ** 2
        pivot = -copysign(size * sqrt(rest), top)
        for i in range(k + 1, rows):
            a[i * lead + k] /= top - pivot
        for j in range(k + 1, lead):
            share = a[k * lead + j]
            for i in range(k + 1, rows):
                share += a[i * lead + k] * a[i * lead + j]
            share *= (pivot - top) / pivot
            a[k * lead + j] -= share
            for i in range(k + 1, rows):
                a[i * lead + j] -= share * a[i * lead + k]
        a[k * lead + k] = pivot


def linearized(terms, found, transversality, miss, added, bint restoring):
    cdef list held = [], out = []
    cdef Terms own = terms_of(held, terms)
    cdef Size d = own.d, q = own.q, o = own.o, wide = 2 * d + o, lead = q + wide + 1, i, j
    cdef const double* jacobian = read2(held, found[1], 1 + q + o, d)
    cdef const double* given = read2(held, found[2], d, d)
    cdef const double* crossing = read1(held, transversality, d)
    cdef const double* misses = read1(held, miss, q)
    cdef const double* more = new1(held, d)
    if added is not None:
        more = read1(held, added, d)
    # A row has its entries for μ, those for (x, p, p⁺), and its right side.
    cdef double* work = new2(held, d + q, lead)
    cdef double* hessian = new2(out, d, d)
    cdef double* targets = new2(out, q, d)
    cdef double* give = new1(out, q)
    cdef double* onward = new2(out, o, d)
    cdef double* rows = new2(out, d, wide)
    cdef double* rhs = new1(out, d)
    cdef double* triangle = new2(out, q, q)
    cdef double* rest = new2(out, q, wide + 1)
    cdef double* row
    cdef double missed, size
    with nogil:
        for i in range(d):
            row = work + i * lead
            for j in range(q):
                row[j] = jacobian[(1 + j) * d + i] * own.state[i] / own.targets[j]
                targets[j * d + i] = row[j]
            for j in range(d):
                size = 0 if restoring else own.state[i] * (own.state[j] / own.cost)
                hessian[i * d + j] = given[i * d + j] * size + (more[i] if i == j else 0)
                row[q + j] = -hessian[i * d + j]
            for j in range(o):
                onward[j * d + i] = jacobian[(1 + q + j) * d + i] * own.state[i] / own.onward[j]
                row[q + 2 * d + j] = -onward[j * d + i]
            row[q + d + i] = 1
            row[lead - 1] = 0 if restoring else -crossing[i] * own.state[i] / own.cost
        for j in range(q):
            row, give[j], missed = work + (d + j) * lead, own.give[j], misses[j]
            if j >= own.equal:
                give[j] += own.slacks[j - own.equal] / own.weights[j]
                missed += 0 if restoring else own.delta / own.weights[j] - own.slacks[j - own.equal]
            give[j] *= own.cost / (own.targets[j] * own.targets[j])
            copy(row + q, targets + j * d, d)
            row[j], row[lead - 1] = give[j], -missed / own.targets[j]
        reflect(work, d + q, q, lead)
        for j in range(q):
            copy(triangle + j * q + j, work + j * lead + j, q - j)
            copy(rest + j * (wide + 1), work + j * lead + q, wide + 1)
        for i in range(d):
            row = work + (q + i) * lead + q
            size = largest(row, wide)
            for j in range(wide):
                rows[i * wide + j] = row[j] / size
            rhs[i] = row[wide] / size
    return tuple(out)


def changes(terms, rows, step, bint restoring):
    cdef list held = [], out = []
    cdef Terms own = terms_of(held, terms)
    cdef Size d = own.d, q = own.q, wide = 2 * d + own.o, i, j
    cdef const double* hessian = read2(held, rows[0], d, d)
    cdef const double* give = read1(held, rows[2], q)
    cdef const double* triangle = read2(held, rows[6], q, q)
    cdef const double* rest = read2(held, rows[7], q, wide + 1)
    cdef const double* moved = read1(held, step, wide)
    cdef double* multipliers = new1(out, q)
    cdef double* slacks = new1(out, q - own.equal)
    cdef double curvature = 0
    with nogil:
        for i in range(d):
            curvature += moved[i] * dot(hessian + i * d, moved, d)
        for i in range(q - 1, -1, -1):
            multipliers[i] = dot(rest + i * (wide + 1), moved, wide) - rest[i * (wide + 1) + wide]
            multipliers[i] -= dot(triangle + i * q + i + 1, multipliers + i + 1, q - i - 1)
            multipliers[i] /= triangle[i * q + i]
            curvature += give[i] * multipliers[i] * multipliers[i]
        for i in range(q):
            multipliers[i] *= own.cost / own.targets[i]
            if i >= own.equal:
                j = i - own.equal
                slacks[j] = -own.slacks[j] * multipliers[i] / own.weights[i]
                slacks[j] += 0 if restoring else own.delta / own.weights[i] - own.slacks[j]
    return out[0], out[1], curvature


def taken(terms, multipliers, slacks, double length):
    cdef list held = [], out = []
    cdef Terms own = terms_of(held, terms)
    cdef const double* pushed = read1(held, multipliers, own.q)
    cdef const double* eased = read1(held, slacks, own.q - own.equal)
    cdef double* found = new1(out, own.q)
    cdef double* room = new1(out, own.q - own.equal)
    cdef Size i, j
    with nogil:
        for i in range(own.q):
            found[i], j = own.weights[i] + length * pushed[i], i - own.equal
            if j >= 0:
                found[i] = most(found[i], BOUNDARY_FRACTION * own.weights[i])
                room[j] = most(own.slacks[j] + length * eased[j], BOUNDARY_FRACTION * own.slacks[j])
    return tuple(out)


def remainder(terms, step, multipliers, slacks, transversality, miss):
    cdef list held = []
    cdef Terms own = terms_of(held, terms)
    cdef const double* moved = read1(held, step, 2 * own.d + own.o)
    cdef const double* pushed = read1(held, multipliers, own.q)
    cdef const double* eased = read1(held, slacks, own.q - own.equal)
    cdef const double* crossing = read1(held, transversality, own.d)
    cdef const double* misses = read1(held, miss, own.q)
    cdef Size i
    cdef double left = 0
    with nogil:
        for i in range(own.d):
            left += fabs(moved[i]) * fabs(crossing[i] * own.state[i])
        for i in range(own.q):
            left += 2 * YIELD_BOUND * fabs(pushed[i] * misses[i])
            if i >= own.equal:
                left += fabs(pushed[i] * eased[i - own.equal])
                left -= least(own.weights[i] + pushed[i], 0) * own.targets[i]
    return left
