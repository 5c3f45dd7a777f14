"""The kernels of `collocation.py`."""

cimport numpy as cnp
from libc.math cimport fabs, sqrt

from arrays cimport *
from dense cimport *

from . import collocation as twins

cnp.import_array()

cdef double MISSED = twins._MISSED


def _readings(fine, mesh, intervals, terms):
    cdef list held = [], out = []
    cdef Size n = extent(terms, 0), count = extent(terms, 1), w = extent(terms, 2)
    cdef Size each = extent(fine, 0)
    cdef Size nodes = extent(mesh, 0), i, j, k, e
    cdef const double* shares = read1(held, fine, each)
    cdef const double* times = read1(held, mesh, nodes)
    cdef const Size* places = read_places(held, intervals, n, nodes - 1)
    cdef const double* own = read3(held, terms, n, count, w)
    cdef double* y = new2(out, n * each, w)
    cdef double* t = new1(out, n * each)
    cdef double total
    with nogil:
        for i in range(n):
            for j in range(each):
                t[i * each + j] = (
                    times[places[i]] + (times[places[i] + 1] - times[places[i]]) * shares[j]
                )
                for e in range(w):
                    total = 0
                    for k in range(count - 1, -1, -1):
                        total = total * shares[j] + own[k * w + e]
                    y[e] = total
                y += w
            own += count * w
    return tuple(out)


def _judged(weights, fine_weights, null_rules, mesh, intervals, at_stages, values):
    cdef list held = [], out = []
    cdef Size s = extent(weights, 0), each = extent(fine_weights, 0), rules = extent(null_rules, 0)
    cdef Size n = extent(mesh, 0) - 1, reads = extent(intervals, 0), i, k, at
    require(0 <= n <= reads)
    cdef const double* coarse = read1(held, weights, s)
    cdef const double* fine = read1(held, fine_weights, each)
    cdef const double* nulls = read2(held, null_rules, rules, each)
    cdef const double* times = read1(held, mesh, n + 1)
    cdef const Size* places = read_places(held, intervals, reads, n)
    cdef const double* stages = read1(held, at_stages, n * s)
    cdef const double* heights = read1(held, values, reads * each)
    cdef double* signed_ = new1(out, n)
    cdef double* bound = new1(out, n)
    cdef double squares
    with nogil:
        for i in range(n):
            signed_[i] = dot(stages + i * s, coarse, s) - dot(heights + i * each, fine, each)
            signed_[i] *= times[i + 1] - times[i]
            bound[i] = fabs(signed_[i])
        for i in range(reads):
            at, squares = places[i], 0
            for k in range(rules):
                squares += dot(heights + i * each, nulls + k * each, each) ** 2
            bound[at] = most(bound[at], (times[at + 1] - times[at]) * MISSED * sqrt(squares))
    return tuple(out)
