"""The kernel of `model.py`."""

cimport numpy as cnp

from arrays cimport *
from dense cimport *

cnp.import_array()


def _weighted(found, weights, stiffness, Size d):
    cdef list held = [], out = []
    cdef Size n = extent(weights, 0), r = extent(weights, 1), v = extent(found[1], 2), i, j, a
    cdef Size k = extent(stiffness, 1)
    require(0 <= d and d + 1 + k <= r)
    cdef const double* values = read2(held, found[0], n, r)
    cdef const double* jacobian = read3(held, found[1], n, r, v)
    cdef const double* given = read3(held, found[2], n, v, v)
    cdef const double* rates = read2(held, found[3], n, r)
    cdef const double* weight = read2(held, weights, n, r)
    cdef const double* firm = read2(held, stiffness, n, k)
    cdef double* value = new1(out, n)
    cdef double* gradient = new2(out, n, v)
    cdef double* hessian = new3(out, n, v, v)
    cdef double* rate = new1(out, n)
    cdef const double* normal
    with nogil:
        copy(hessian, given, n * v * v)
        for i in range(n):
            value[i] = dot(weight + i * r, values + i * r, d + 1)
            rate[i] = dot(weight + i * r, rates + i * r, r)
            multiply(gradient + i * v, weight + i * r, jacobian + i * r * v, 1, r, v)
            for j in range(k):
                normal = jacobian + (i * r + d + 1 + j) * v
                for a in range(v):
                    add(hessian + (i * v + a) * v, firm[i * k + j] * normal[a], normal, v)
    return tuple(out)
