"""The kernels of `curve.py`."""

cimport numpy as cnp

from arrays cimport *
from dense cimport *

cnp.import_array()


cdef inline Size locate(const double* nodes, Size last, double t, Size hint) noexcept nogil:
    """The interval in [0, last] that holds t. Times mostly come in order, hence the hint."""
    cdef Size low = 0, high = last, middle
    for middle in range(hint, min(hint + 2, last)):
        if nodes[middle] <= t < nodes[middle + 1]:
            return middle
    while low < high:
        middle = (low + high + 1) // 2
        if t < nodes[middle]:
            high = middle - 1
        else:
            low = middle
    return low


cdef inline void horner(
    double* y, const double* terms, Size count, Size k, double t
) noexcept nogil:
    cdef Size j, e
    cdef double total
    for e in range(k):
        total = terms[(count - 1) * k + e]
        for j in range(count - 2, -1, -1):
            total = total * t + terms[j * k + e]
        y[e] = total


def _fitted(fit, values):
    cdef list held = [], out = []
    cdef Size n = extent(values, 0), count = extent(values, 1), k = extent(values, 2), i, a, b, e
    cdef const double* matrix = read2(held, fit, count, count)
    cdef const double* given = read3(held, values, n, count, k)
    cdef double* terms = new3(out, n, count, k)
    cdef double total
    with nogil:
        for i in range(n):
            for a in range(count):
                for e in range(k):
                    total = 0
                    for b in range(count):
                        total += matrix[a * count + b] * (given[b * k + e] - given[e])
                    terms[a * k + e] = total + given[e] if a == 0 else total
            given, terms = given + count * k, terms + count * k
    return out[0]


def _at_times(mesh, coefficients, t):
    cdef list held = [], out = []
    cdef Size n = extent(coefficients, 0), count = extent(coefficients, 1)
    cdef Size k = extent(coefficients, 2)
    cdef Size points = extent(t, 0), i, at = 0
    require(n > 0 and count > 0)
    cdef const double* nodes = read1(held, mesh, n + 1)
    cdef const double* terms = read3(held, coefficients, n, count, k)
    cdef const double* times = read1(held, t, points)
    cdef double* y = new2(out, points, k)
    with nogil:
        for i in range(points):
            at = locate(nodes, n - 1, times[i], at)
            horner(
                y + i * k, terms + at * count * k, count, k,
                (times[i] - nodes[at]) / (nodes[at + 1] - nodes[at]),
            )
    return out[0]


def _at_points(coefficients, points):
    cdef list held = [], out = []
    cdef Size n = extent(coefficients, 0), count = extent(coefficients, 1)
    cdef Size k = extent(coefficients, 2)
    cdef Size each = extent(points, 0), i, j
    require(count > 0)
    cdef const double* terms = read3(held, coefficients, n, count, k)
    cdef const double* shares = read1(held, points, each)
    cdef double* y = new3(out, n, each, k)
    with nogil:
        for i in range(n):
            for j in range(each):
                horner(y + (i * each + j) * k, terms + i * count * k, count, k, shares[j])
    return out[0]


def _interpolated(times, rows, t):
    cdef list held = [], out = []
    cdef Size n = extent(rows, 0), k = extent(rows, 1), points = extent(t, 0), i, e, at = 0, after
    require(n > 0)
    cdef const double* nodes = read1(held, times, n)
    cdef const double* known = read2(held, rows, n, k)
    cdef const double* wanted = read1(held, t, points)
    cdef double* y = new2(out, points, k)
    cdef double share
    with nogil:
        for i in range(points):
            at = locate(nodes, n - 1, wanted[i], at)
            after, share = min(at + 1, n - 1), 0
            if not (wanted[i] <= nodes[0] or wanted[i] >= nodes[n - 1]):
                share = (wanted[i] - nodes[at]) / (nodes[after] - nodes[at])
            for e in range(k):
                y[i * k + e] = (1 - share) * known[at * k + e] + share * known[after * k + e]
    return out[0]


def _cut(mesh, pieces):
    cdef list held = [], out = []
    cdef Size n = extent(pieces, 0), total = 1, i, j
    cdef const double* nodes = read1(held, mesh, n + 1)
    cdef const Size* counts = read_places(held, pieces, n, 2**31 - 1)
    for i in range(n):
        require(counts[i] > 0)
        total += counts[i]
    cdef double* found = new1(out, total)
    with nogil:
        for i in range(n):
            found[0] = nodes[i]
            for j in range(1, counts[i]):
                found[j] = (nodes[i + 1] - nodes[i]) / counts[i] * j + nodes[i]
            found += counts[i]
        found[0] = nodes[n]
    return out[0]
