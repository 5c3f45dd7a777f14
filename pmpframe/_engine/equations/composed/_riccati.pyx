"""The kernels of `riccati.py`. Both go one interval at a time, and stop at the first that fails."""

cimport numpy as cnp
from libc.math cimport INFINITY, isfinite, sqrt

from arrays cimport *
from dense cimport *

from . import riccati as twins

cnp.import_array()

cdef double SLIP = twins._SLIP, NOISE = twins._NOISE
cdef double ROUND_OFF = twins._ROUND_OFF, FLOOR = twins._FLOOR


cdef bint hessian_of(
    const double* left, const double* right, Size d, double margin, double* work, double* small
) noexcept nogil:
    """Leave an interval's Hessian in the right half of `work` (2d, 4d). False unless G > 0."""
    cdef Size w = 2 * d, lead = 2 * w, a, b
    cdef double* row
    cdef double* hessian = work + w
    for a in range(w):
        row = work + a * lead
        for b in range(d):
            row[b] = -left[a * w + d + b]
            row[d + b] = right[a * w + d + b] + SLIP * right[a * w + b]
            row[w + b], row[w + d + b] = left[a * w + b], right[a * w + b]
    if not solve(work, w, lead, NULL):
        return False
    for a in range(d):
        copy(small + a * d, hessian + (d + a) * lead + d, d)
    if not cholesky(small, d, d):
        return False
    if margin:
        for a in range(d):
            copy(small + a * 3 * d, hessian + (d + a) * lead + d, d)
            copy(small + a * 3 * d + d, hessian + (d + a) * lead, w)
            copy(work + a * lead, hessian + (d + a) * lead, w)
        if not solve(small, d, 3 * d, NULL):
            return False
        for a in range(d):
            for b in range(w):
                add(hessian + b * lead, -margin * work[a * lead + b], small + a * 3 * d + d, w)
    return True


def _slipping(left, right, first, double margin):
    cdef list held = [], out = []
    cdef Size n = extent(left, 0), d = extent(first, 0), w = 2 * d, i, a, b
    cdef const double* lefts = read3(held, left, n, w, w)
    cdef const double* rights = read3(held, right, n, w, w)
    cdef double* cost = new2(out, d, d)
    copy(cost, read2(held, first, d, d), d * d)
    cdef double* work = new2(held, w, 2 * w)
    cdef double* both = new2(held, w, w)
    cdef bint convex = True
    with nogil:
        for i in range(n):
            convex = hessian_of(lefts + i * w * w, rights + i * w * w, d, margin, work, both)
            if not convex:
                break
            for a in range(w):
                for b in range(a + 1):
                    both[a * w + b] = work[b * 2 * w + w + a] + (cost[b * d + a] if a < d else 0)
            convex = cholesky(both, w, d)
            if not convex:
                break
            for a in range(d):
                for b in range(a + 1):
                    cost[a * d + b] = cost[b * d + a] = both[(d + a) * w + d + b]
    return out[0] if convex and isfinite(largest(cost, d * d)) else None


cdef inline void symmetrize(double* found, const double* a, Size d, Size lead) noexcept nogil:
    """found = a + aᵀ."""
    cdef Size i, j
    for i in range(d):
        for j in range(d):
            found[i * d + j] = a[i * lead + j] + a[j * lead + i]


cdef inline (double, double) spectrum(double* a, double* axes, Size d) noexcept nogil:
    """The least and the greatest eigenvalue."""
    cdef Size i
    cdef double low = INFINITY, high = -INFINITY
    diagonalize(a, axes, d)
    for i in range(d):
        low, high = least(low, a[i * (d + 1)]), most(high, a[i * (d + 1)])
    return low, high


cdef bint is_convex(
    const double* closed, Size lead, const double* reach, const double* later, Size d, double* one
) noexcept nogil:
    """The tests on one interval. A Cholesky factor settles most, for far less than a spectrum."""
    cdef double* two = one + d * d
    cdef double* root = two + d * d
    cdef double noise = ROUND_OFF * largest(reach, d * d) + FLOOR, size, low, high
    cdef Size a, b
    symmetrize(one, closed, d, lead)
    size = largest(one, d * d)
    for a in range(d):
        one[a * (d + 1)] += NOISE * size + noise
    if not cholesky(one, d, d):
        symmetrize(one, closed, d, lead)
        low, high = spectrum(one, two, d)
        if not low >= -NOISE * most(-low, high) - noise:
            return False
    # No eigenvalue of the second test is under −|G| times the most negative one of P.
    copy(one, later, d * d)
    size = sqrt(dot(reach, reach, d * d))
    for a in range(d):
        one[a * (d + 1)] += 1 / size
    if size == 0 or cholesky(one, d, d):
        return True
    symmetrize(one, reach, d, d)
    diagonalize(one, root, d)
    for a in range(d):
        size = sqrt(most(one[a * (d + 1)], 0) / 2)
        for b in range(d):
            root[a * d + b] *= size
    multiply(two, root, later, d, d, d)
    for a in range(d):
        for b in range(a + 1):
            one[a * d + b] = one[b * d + a] = dot(two + a * d, root + b * d, d)
    low, high = spectrum(one, two, d)
    return not 1 + low < -1 - NOISE * NOISE * (1 + high)


def _first_to_go(left, right, last, double margin):
    cdef list held = [], out = []
    cdef Size n = extent(left, 0), d = extent(last, 0), w = 2 * d, i, a, b, k
    cdef const double* lefts = read3(held, left, n, w, w)
    cdef const double* rights = read3(held, right, n, w, w)
    cdef double* to_go = new2(out, d, d)
    copy(to_go, read2(held, last, d, d), d * d)
    cdef double* maps = new2(held, w, 2 * w)
    cdef double* closed = new2(held, d, 3 * d)
    cdef double* reach = new2(held, d, d)
    cdef double* work = new2(held, 3 * d, d)
    cdef double* row
    cdef bint convex = True
    with nogil:
        for i in range(n - 1, -1, -1):
            for a in range(w):
                row, k = maps + a * 2 * w, (i * w + a) * w
                for b in range(d):
                    row[b], row[d + b] = rights[k + b], lefts[k + d + b]
                    row[w + b], row[w + d + b] = -lefts[k + b], -rights[k + d + b]
            convex = solve(maps, w, 2 * w, NULL)
            # The rows of `closed` are those of I + G P, G and F.
            for a in range(d):
                row = closed + a * 3 * d
                for b in range(d):
                    row[b], row[w + b] = a == b, maps[a * 2 * w + w + b]
                    row[d + b] = reach[a * d + b] = maps[a * 2 * w + w + d + b] / (margin - 1)
                for b in range(d):
                    add(row, reach[a * d + b], to_go + b * d, d)
            convex = convex and solve(closed, d, 3 * d, NULL)
            convex = convex and is_convex(closed + d, 3 * d, reach, to_go, d, work)
            if not convex:
                break
            for a in range(d):
                fill(work + a * d, 0, d)
                for b in range(d):
                    add(work + a * d, to_go[a * d + b], closed + b * 3 * d + w, d)
            for a in range(d):
                row = work + (d + a) * d
                copy(row, maps + (d + a) * 2 * w + w, d)
                for b in range(d):
                    add(row, maps[b * 2 * w + w + a], work + b * d, d)
            symmetrize(to_go, work + d * d, d, d)
            for a in range(d * d):
                to_go[a] /= 2
    return out[0] if convex else None
