"""The kernels of `settling.py`."""

cimport numpy as cnp
from libc.math cimport INFINITY, fabs, isfinite, sqrt

from arrays cimport *
from dense cimport *

from ._equations cimport *

from . import settling as twins

cnp.import_array()

cdef double SETTLED = twins._SETTLED, ROUND_OFF = twins._ROUND_OFF, SWING = twins._SWING
cdef Size CORRECTIONS = twins._CORRECTIONS


cdef inline double root(double slope, double curvature, double delta) noexcept nogil:
    cdef double far = (fabs(slope) + sqrt(slope * slope + 4 * delta * curvature)) / 2
    return delta / far if slope > 0 else far / curvature


cdef inline void fix_rows(const Local* at, const Layout* own, double* inner) noexcept nogil:
    cdef double* s = inner + own.m
    cdef Size j, k = own.k
    for j in range(k):
        if not own.controlled[j]:
            s[j] = root(at.values[at.d + 1 + j], 1, own.give[j] * own.deltas[j])
            s[k + j] = own.deltas[j] / s[j]
            s[2 * k + j] = own.give[j] * s[k + j]


def separated(p, inner, found, layout, lower, upper):
    cdef list held = [], out = []
    cdef Layout own = layout_of(held, layout)
    cdef Size n = extent(p, 0), m = own.m, k = own.k, face = own.penalized, i, j, a
    require(found[2] is not None)
    cdef Local every = found_at(held, &own, n, found[0], found[1], found[2]), at
    cdef Size d = every.d, v = every.v
    cdef const double* costate = read2(held, p, n, d)
    cdef const double* old = read2(held, inner, n, own.width)
    cdef const double* lowest = read1(held, lower, m)
    cdef const double* highest = read1(held, upper, m)
    cdef double* unknowns = new2(out, n, own.width)
    cdef double* value = new1(out, n)
    # Where the slack of each control's lower bound is, then of its upper one; zero if it has none.
    cdef Size* low = new_places(held, 2 * m)
    cdef Size* high = low + m
    for j in range(2 * m):
        if isfinite(lowest[j] if j < m else highest[j - m]) and lowest[j % m] < highest[j % m]:
            low[j] = m + face
            face += 1
    require(face <= k)
    cdef double delta = own.delta, u, rise, bend, slope, curvature, bound, sign, width, s
    cdef double push, stiff
    cdef bint parts = True, from_low
    with nogil:
        copy(unknowns, old, n * own.width)
        for i in range(n):
            at = at_point(&every, &own, i)
            fix_rows(&at, &own, unknowns)
            value[i] = dot(costate, at.values, d) + at.values[d]
            for j in range(m):
                u, rise = unknowns[j], at.jacobian[d * v + d + j]
                bend = at.hessian[(d + j) * (v + 1)]
                for a in range(m):
                    parts &= bend >= 0 if a == j else at.hessian[(d + j) * v + d + a] == 0
                for a in range(d):
                    rise += costate[a] * at.jacobian[a * v + d + j]
                slope, curvature = rise + own.pull[j] * (u - own.centre[j]), bend + own.pull[j]
                if low[j] or high[j]:
                    from_low = (
                        low[j] and (not high[j] or slope + curvature * (own.centre[j] - u) > 0)
                    )
                    bound, sign = lowest[j] if from_low else highest[j], 2 * from_low - 1
                    slope, width = sign * (slope + curvature * (bound - u)), highest[j] - lowest[j]
                    s = root(slope, curvature + 4 * delta / (width * width), delta)
                    for a in range(CORRECTIONS):
                        push = delta / (width - s)
                        stiff = push / (width - s)
                        s = root(slope + push - stiff * s, curvature + stiff, delta)
                    unknowns[j] = bound + sign * s
                    if low[j]:
                        unknowns[low[j]] = s if from_low else width - s
                        unknowns[low[j] + k] = delta / unknowns[low[j]]
                    if high[j]:
                        unknowns[high[j]] = width - s if from_low else s
                        unknowns[high[j] + k] = delta / unknowns[high[j]]
                else:
                    unknowns[j] = u - slope / curvature
                value[i] += (rise + bend * (unknowns[j] - u) / 2) * (unknowns[j] - u)
            if not parts:
                break
            value[i] += cost_of(&own, unknowns)
            costate, unknowns = costate + d, unknowns + own.width
    return tuple(out) if parts else None


def settling_step(weights, found, layout, inner, memory, moving, bint first):
    cdef list held = [], out = []
    cdef Layout own = layout_of(held, layout)
    cdef Size n = extent(moving, 0), total = extent(inner, 0), m = own.m, k = own.k, i, j
    require(found[2] is not None)
    cdef Local every = found_at(held, &own, n, found[0], found[1], found[2]), at
    cdef Size d = every.d, width = own.width, going = 0
    cdef const double* given = read2(held, weights, n, every.r)
    cdef const Size* points = read_places(held, moving, n, total)
    cdef double* unknowns = change2(held, inner, total, width)
    cdef double* memories = change2(held, memory, total, width + m + 2)
    cdef Reduced reduced = room_to_reduce(held, &own, every.v)
    cdef double* weight = new1(held, every.r)
    cdef double* gradient = new1(held, every.v)
    cdef double* miss = new1(held, k)
    cdef double* change = new1(held, width)
    cdef double* moved = new1(held, width)
    cdef Size* still = new_places(out, n)
    cdef double *here
    cdef double *before
    cdef double *last
    cdef double cost, value, left, size, turn, previous, radius, length
    cdef bint done, moves
    with nogil:
        for i in range(n):
            here, before = unknowns + points[i] * width, memories + points[i] * (width + m + 2)
            at, last = at_point(&every, &own, i), before + width
            at.inner, at.gradient, at.miss = here, gradient, miss
            if first:
                fix_rows(&at, &own, here)
                copy(before, here, width)
            copy(weight, given + i * every.r, d)
            weight[d] = 1
            copy(weight + d + 1, here + m + k, k)
            slopes(&at, &own, weight, gradient, miss)
            cost = at.values[d] + cost_of(&own, here)
            value = dot(weight, at.values, d) + cost + dot(here + m + k, miss, k)
            reduce(&at, &own, d, 0, NULL, 0, False, &reduced)
            size = turn = 0
            for j in range(m):
                change[j] = -dot(reduced.inverse + j * m, reduced.gradient + d, m)
                size = most(size, fabs(change[j] / own.sizes[j]))
                turn += change[j] / own.sizes[j] * last[j]
            follow(&at, &own, &reduced, NULL, False, change)
            left, previous = remainder(&own, here, change, &at), largest(last, m)
            done = left <= SETTLED * own.delta + ROUND_OFF * fabs(cost)
            radius = INFINITY if first else 2 * last[m]
            if turn < 0 and size > SWING * previous:
                radius = SWING * previous
            last[m], last[m + 1] = radius, value + (gain(&at, &own, change) if done else 0)
            if isfinite(left + cost):
                length = 1 if done else least(1, radius / (size + 1e-300))
                advance(&own, here, change, length, False, moved)
                copy(before, here, width)
            else:
                for j in range(width):
                    moved[j] = (before[j] + here[j]) / 2
            for j in range(m):
                last[j] = (moved[j] - here[j]) / own.sizes[j]
            moves = False
            for j in range(width):
                moves |= fabs(moved[j] - here[j]) > 0
                here[j] = moved[j]
            still[going] = points[i]
            going += moves and not done
    return out[0][:going]


cdef inline double gain(const Local* at, const Layout* own, const double* change) noexcept nogil:
    """The Lagrangian's change over the full step, by its quadratic model."""
    cdef Size m = own.m, k = own.k, j, s, z, v
    cdef double total = dot(change, at.gradient + at.d, m)
    for j in range(k):
        s, z, v = m + j, m + k + j, m + 2 * k + j
        total += change[s] * (at.inner[z] - own.deltas[j] / at.inner[s]) + change[z] * at.miss[j]
        if own.give[j] > 0:
            total += change[v] * (at.inner[v] / own.give[j] - at.inner[z])
    return total / 2
