"""The kernel of `system.py`."""

cimport numpy as cnp

from arrays cimport *
from dense cimport *

from . import system as twins

cnp.import_array()

cdef double JUST_BEFORE = twins._JUST_BEFORE


def discretised(mesh, points, weights, double last):
    cdef list held = [], out = []
    cdef Size n = extent(mesh, 0) - 1, s = extent(points, 0), i, j
    require(n >= 0)
    cdef const double* nodes = read1(held, mesh, n + 1)
    cdef const double* places = read1(held, points, s)
    cdef const double* shares = read1(held, weights, s)
    cdef double* steps = new1(out, n)
    cdef double* times = new1(out, n * s)
    cdef double* found = new1(out, n * s)
    with nogil:
        for i in range(n):
            steps[i] = nodes[i + 1] - nodes[i]
            for j in range(s):
                times[i * s + j] = least(
                    nodes[i] + steps[i] * places[j], least(JUST_BEFORE * nodes[i + 1], last)
                )
                found[i * s + j] = steps[i] * shares[j]
    return tuple(out)
