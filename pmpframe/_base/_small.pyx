"""The kernels of `small.py`."""

cimport numpy as cnp
from libc.math cimport INFINITY, exp, isfinite, log

from arrays cimport *
from dense cimport *

cnp.import_array()


def total(values):
    cdef list held = []
    cdef Size n, i
    cdef const double* x = read_any(held, values, &n)
    cdef double found = 0
    with nogil:
        for i in range(n):
            found += x[i]
    return found


def greatest(values):
    cdef list held = []
    cdef Size n, i
    cdef const double* x = read_any(held, values, &n)
    cdef double found = -INFINITY
    with nogil:
        for i in range(n):
            found = most(found, x[i])
    return found


def extremes(values):
    cdef list held = [], out = []
    cdef Size n = extent(values, 0), k = extent(values, 1), i, j
    cdef const double* x = read2(held, values, n, k)
    cdef double* low = new1(out, k)
    cdef double* high = new1(out, k)
    with nogil:
        for j in range(k):
            low[j], high[j] = INFINITY, -INFINITY
            for i in range(n):
                low[j], high[j] = least(low[j], x[i * k + j]), most(high[j], x[i * k + j])
    return tuple(out)


def beside(Size count, *parts):
    cdef list held = [], out = []
    cdef Size width = 0, k, stride, i, j
    for part in parts:
        width += extent(part, is_table(part))
    cdef double* found = new2(out, count, width)
    cdef const double* given
    for part in parts:
        k = extent(part, is_table(part))
        if is_table(part):
            given, stride = read2(held, part, count, k), k
        else:
            given, stride = read1(held, part, k), 0
        with nogil:
            for j in range(k):
                for i in range(count):
                    found[i * width + j] = given[i * stride + j]
        found += k
    return out[0]


def are_definite(matrices):
    cdef list held = [], out = []
    cdef Size n = extent(matrices, 0), k = extent(matrices, 1), i
    cdef const double* given = read3(held, matrices, n, k, k)
    cdef double* work = new2(held, k, k)
    cdef unsigned char* found = new_flags(out, n)
    with nogil:
        for i in range(n):
            copy(work, given + i * k * k, k * k)
            found[i] = isfinite(largest(work, k * k)) and cholesky(work, k, k)
    return out[0]


def _radius(matrix):
    """By Gelfand's formula, the limit of the n-th root of the size of the n-th power."""
    cdef list held = []
    cdef Size d = extent(matrix, 0), i, _squaring
    cdef double* power = new2(held, d, d)
    cdef double* scaled = new2(held, d, d)
    cdef double size, root = 1, logarithm = 0
    copy(power, read2(held, matrix, d, d), d * d)
    if not isfinite(largest(power, d * d)):
        refuse_singular()
    with nogil:
        for _squaring in range(56):  # The root of any factor is then 1 to round-off.
            size = largest(power, d * d)
            logarithm, root = logarithm + root * log(size), root / 2
            if size == 0:
                break
            for i in range(d * d):
                scaled[i] = power[i] / size
            multiply(power, scaled, scaled, d, d, d)
    return exp(logarithm)
