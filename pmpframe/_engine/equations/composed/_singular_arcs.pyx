"""The kernels of `singular_arcs.py`."""

cimport numpy as cnp

from arrays cimport *
from dense cimport *

cnp.import_array()


def variation_penalty(modes, weights, prices, steps, sizes, controls):
    cdef list held = [], out = []
    cdef Size n = extent(prices, 0), r = extent(prices, 1), s = extent(weights, 0)
    cdef Size m = extent(sizes, 0)
    cdef const double* shapes = read2(held, modes, s, r)
    cdef const double* shares = read1(held, weights, s)
    cdef const double* price = read2(held, prices, n, r)
    cdef const double* lengths = read1(held, steps, n)
    cdef const double* scales = read1(held, sizes, m)
    cdef const double* a = read2(held, controls, n * s, m)
    cdef double* force = new2(out, n * s, m)
    cdef Size i, j, k, e
    cdef double total = 0, size
    with nogil:
        for i in range(n):
            for k in range(r):
                for e in range(m):
                    size = 0
                    for j in range(s):
                        size += shares[j] * shapes[j * r + k] * (a[j * m + e] / scales[e])
                    total += lengths[i] * price[k] * size * size / 2
                    for j in range(s):
                        force[j * m + e] += shapes[j * r + k] * price[k] * size / scales[e]
            a, force, price = a + s * m, force + s * m, price + r
    return total, out[0]


def _linked(modes, weights, stiffness, answer, gradient, units, double cost):
    cdef list held = [], out = []
    cdef Size s = extent(modes, 0), r = extent(modes, 1), n = extent(stiffness, 0)
    cdef Size w = extent(units, 0)
    cdef Size m = extent(stiffness, 2), u = extent(answer[0], 1), q = r * m, lead = q + s * w + 1
    require(m <= u)
    cdef const double* shapes = read2(held, modes, s, r)
    cdef const double* shares = read1(held, weights, s)
    cdef const double* firm = read3(held, stiffness, n, r, m)
    cdef const double* feed = read2(held, answer[0], n * s, u)
    cdef const double* gain = read3(held, answer[1], n * s, u, w)
    cdef const double* inverse = read3(held, answer[2], n * s, u, u)
    cdef const double* sizes = read1(held, units, w)
    cdef double* slope = new2(out, n * s, w)
    copy(slope, read2(held, gradient, n * s, w), n * s * w)
    cdef double* pushes = new4(out, n, s, w, q)
    cdef double* reads = new3(out, n, q, s * w)
    cdef double* fed = new2(out, n, q)
    cdef double* gained = new3(out, n, q, s * w)
    cdef double* work = new2(held, q, lead)
    cdef double* row
    cdef Size i, j, k, a, b, e, link
    cdef double share, push
    cdef bint regular = True
    with nogil:
        for i in range(n):
            fill(work, 0, q * lead)
            for k in range(r):
                for a in range(m):
                    row = work + (k * m + a) * lead
                    row[k * m + a] = 1 / firm[k * m + a]
                    for j in range(s):
                        share = shares[j] * shapes[j * r + k]
                        for b in range(r):
                            add(
                                row + b * m, share * shapes[j * r + b], inverse + (j * u + a) * u, m
                            )
                        add(row + q + j * w, share, gain + (j * u + a) * w, w)
                        row[lead - 1] += share * feed[j * u + a]
            regular &= solve(work, q, lead, NULL)
            for link in range(q):
                row, k, a = work + link * lead, link // m, link % m
                fed[link] = row[lead - 1]
                for j in range(s):
                    for e in range(w):
                        push, b = gain[(j * u + a) * w + e] * shapes[j * r + k], j * w + e
                        slope[b] += push * fed[link]
                        pushes[b * q + link] = push * sizes[e] / cost
                        gained[link * s * w + b] = row[q + b]
                        reads[link * s * w + b] = row[q + b] * sizes[e]
            firm, feed, gain = firm + q, feed + s * u, gain + s * u * w
            inverse = inverse + s * u * u
            slope, pushes, reads = slope + s * w, pushes + s * w * q, reads + s * w * q
            fed, gained = fed + q, gained + s * w * q
    if not regular:
        refuse_singular()
    return tuple(out)


def _forced(modes, stiffness, steps, feed, gain, step):
    cdef list held = [], out = []
    cdef Size s = extent(modes, 0), r = extent(modes, 1), n = extent(stiffness, 0)
    cdef Size m = extent(stiffness, 2), w = extent(step, 1), i, j, k, a, link
    cdef const double* shapes = read2(held, modes, s, r)
    cdef const double* firm = read3(held, stiffness, n, r, m)
    cdef const double* lengths = read1(held, steps, n)
    cdef const double* fed = read2(held, feed, n, r * m)
    cdef const double* gained = read3(held, gain, n, r * m, s * w)
    cdef const double* moved = read2(held, step, n * s, w)
    cdef double* force = new2(out, n * s, m)
    cdef double slope, curvature = 0
    with nogil:
        for i in range(n):
            for k in range(r):
                for a in range(m):
                    link = (i * r + k) * m + a
                    slope = fed[link] + dot(gained + link * s * w, moved + i * s * w, s * w)
                    curvature += lengths[i] * slope * slope / firm[link]
                    for j in range(s):
                        force[(i * s + j) * m + a] += shapes[j * r + k] * slope
    return out[0], curvature
