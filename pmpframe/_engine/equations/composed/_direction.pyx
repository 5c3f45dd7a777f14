"""The kernel of `direction.py`."""

cimport numpy as cnp
from libc.math cimport fabs

from arrays cimport *
from dense cimport *

cnp.import_array()


cdef inline double unscale(double* y, const double* x, Size n, Size w, double unit) noexcept nogil:
    """One column. Returns its largest size."""
    cdef Size i
    cdef double top = 0
    for i in range(n):
        y[i * w], top = x[i * w] * unit, most(top, fabs(x[i * w]))
    return top


def _unscaled(nodes, stages, units, weights):
    cdef list held = [], out = []
    cdef Size n = extent(stages, 0), s = extent(stages, 1), w = extent(stages, 2), i, e
    cdef Size count = extent(nodes, 0)
    cdef const double* node = read2(held, nodes, count, w)
    cdef const double* stage = read3(held, stages, n, s, w)
    cdef const double* sizes = read1(held, units, w)
    cdef const double* shares = read1(held, weights, n * s)
    cdef double* at_nodes = new2(out, count, w)
    cdef double* at_stages = new3(out, n, s, w)
    cdef double[2] tops = [0, 0]
    cdef double top, square = 0
    with nogil:
        for e in range(w):
            top = unscale(at_nodes + e, node + e, count, w, sizes[e])
            top = most(top, unscale(at_stages + e, stage + e, n * s, w, sizes[e]))
            tops[2 * e >= w] = most(tops[2 * e >= w], top)
        for i in range(n * s):
            square += shares[i] * dot(stage + i * w, stage + i * w, w // 2)
    return out[0], out[1], tops[0], tops[1], square
