"""The kernels of `point.py`."""

cimport numpy as cnp
from libc.math cimport fabs

from arrays cimport *
from dense cimport *

cnp.import_array()


def _norms(defects, units, weights, cost, violation):
    cdef list held = []
    cdef Size n = extent(defects, 0), s = extent(defects, 1) - 1, w = extent(defects, 2), i, e
    require(s > 0 and w % 2 == 0)
    cdef const double* misses = read3(held, defects, n, s + 1, w)
    cdef const double* sizes = read1(held, units, w)
    cdef const double* shares = read1(held, weights, n * s)
    cdef const double* costs = read1(held, cost, n * s)
    cdef const double* rows = read1(held, violation, n * s)
    cdef double total = 0, states = 0, peak = 0, own, top, size, spent, missed
    with nogil:
        for e in range(w):
            own = top = 0
            for i in range(n * (s + 1)):
                size = fabs(misses[i * w + e])
                own += size
                top = size if size > top else top
            own /= sizes[e] * s
            total, states = total + own, states + own if 2 * e < w else states
            peak = most(peak, top / sizes[e] if own == own else own)
        spent, missed = dot(shares, costs, n * s), dot(shares, rows, n * s)
    return total, states, peak, spent, missed


def _action(nodes, stages, defects, weights, value, gradient):
    cdef list held = []
    cdef Size n = extent(stages, 0), s = extent(stages, 1), w = extent(stages, 2), d = w // 2, i, j
    require(w == 2 * d)
    cdef const double* node = read2(held, nodes, n + 1, w)
    cdef const double* stage = read3(held, stages, n, s, w)
    cdef const double* miss = read3(held, defects, n, s + 1, w)
    cdef const double* shares = read1(held, weights, n * s)
    cdef const double* heights = read1(held, value, n * s)
    cdef const double* slope = read2(held, gradient, n * s, w)
    cdef double total = 0, lost = 0, sizes = 0, peak = 0, carried, own, before
    with nogil:
        for i in range(n):
            own = 0
            for j in range(i * s, (i + 1) * s):
                carried = dot(stage + d, slope + d, d)
                own += shares[j] * (heights[j] - carried - dot(slope, miss, d))
                sizes += shares[j] * (fabs(heights[j]) + fabs(carried))
                stage, slope, miss = stage + w, slope + w, miss + w
            own -= dot(node + (i + 1) * w + d, miss, d) + lost
            # Kahan's sum, since the verdict counts on only a few roundings.
            before, total, miss = total, total + own, miss + w
            lost = (total - before) - own if total - total == 0 else 0
        for i in range(n + 1):
            for j in range(d):
                peak = most(peak, fabs(node[i * w + j] * node[i * w + d + j]))
    return total, sizes + peak
