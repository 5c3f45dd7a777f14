"""The kernels of `linear_arc.py`."""

cimport numpy as cnp
from libc.math cimport fabs

from arrays cimport *
from dense cimport *

cnp.import_array()


def _scaled(hessian, defects, units, double cost, double shift):
    cdef list held = [], out = []
    cdef Size n = extent(defects, 0), s = extent(defects, 1) - 1, w = extent(defects, 2), i, a, b
    require(s > 0)
    cdef const double* given = read3(held, hessian, n * s, w, w)
    cdef const double* misses = read3(held, defects, n, s + 1, w)
    cdef const double* sizes = read1(held, units, w)
    cdef double* squares = new2(held, w, w)
    cdef double* bends = new4(out, n, s, w, w)
    cdef double* scaled = new3(out, n, s + 1, w)
    with nogil:
        for a in range(w):
            for b in range(w):
                squares[a * w + b] = sizes[a] * (sizes[b] / cost)
        for i in range(n * s):
            for a in range(w * w):
                bends[a] = given[a] * squares[a]
            for a in range(w // 2):
                bends[a * (w + 1)] += shift
            bends, given = bends + w * w, given + w * w
        for i in range(n * (s + 1)):
            for a in range(w):
                scaled[i * w + a] = misses[i * w + a] / sizes[a]
    return tuple(out)


def _turning(steps, hessian):
    cdef list held = [], out = []
    cdef Size n = extent(hessian, 0), s = extent(hessian, 1), w = extent(hessian, 2), d = w // 2, i
    cdef Size a, b
    require(s > 0 and w == 2 * d)
    cdef const double* lengths = read1(held, steps, n)
    cdef const double* bends = read4(held, hessian, n, s, w, w)
    cdef double* flow = new2(held, w, w)
    cdef double* row = new1(held, w)
    cdef double* found = new1(out, n)
    cdef const double* own
    with nogil:
        for i in range(n):
            own = bends + (i * s + s // 2) * w * w
            for a in range(d * w):
                flow[a], flow[d * w + a] = lengths[i] * own[d * w + a], -lengths[i] * own[a]
            for a in range(w):
                fill(row, 0, w)
                for b in range(w):
                    add_sparsely(row, flow[a * w + b], flow + b * w, w)
                for b in range(w):
                    found[i] += fabs(row[b])
    return out[0]
