"""The kernel of `radau.py`."""

cimport numpy as cnp
from libc.math cimport fabs

from arrays cimport *
from dense cimport *

from . import radau as twins

cnp.import_array()

cdef double ROUGH = twins._ROUGH


def _with_ahead(moments, double share, terms, gradient):
    cdef list held = [], out = []
    cdef Size n = extent(terms, 0), count = extent(terms, 1), w = extent(terms, 2), d = w // 2
    cdef Size s = extent(moments, 1), size = count * w, total = n, i, j
    require(count > 0 and w == 2 * d)
    cdef const double* rules = read2(held, moments, 2, s)
    cdef const double* given = read3(held, terms, n, count, w)
    cdef const double* rates = read2(held, gradient, n * s, w)
    cdef double* change = new1(held, d)
    cdef Size* intervals = new_places(out, 2 * n)
    cdef double* found = new3(out, 2 * n, count, w)
    cdef double slope, bend, work
    with nogil:
        copy(found, given, n * size)
        for i in range(n):
            intervals[i], slope, bend = i, 0, 0
            fill(change, 0, d)
            for j in range(1, count):
                add(change, 1, given + i * size + j * w + d, d)
            for j in range(s):
                work = dot(rates + (i * s + j) * w + d, change, d)
                slope, bend = slope + rules[j] * work, bend + rules[s + j] * work
            if fabs(bend) > ROUGH * fabs(slope):
                copy(found + total * size, given + i * size, size)
                add(found + total * size + d, share, change, d)
                intervals[total] = i
                total += 1
    return out[0][:total], out[1][:total]
