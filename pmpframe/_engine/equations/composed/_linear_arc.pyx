"""The kernels of `linear_arc.py`."""

cimport numpy as cnp

from arrays cimport *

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
