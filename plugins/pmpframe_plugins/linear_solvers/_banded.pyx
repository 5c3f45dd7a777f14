"""The kernel of `banded.py`."""

cimport numpy as cnp

from arrays cimport *
from dense cimport *

cnp.import_array()


def staircase(left, right, rhs, start, start_rhs, end, end_rhs):
    """Each node is eliminated from its block and from the k rows that the last one left over."""
    cdef list held = [], out = []
    cdef Size n = extent(rhs, 0), w = extent(rhs, 1), k = extent(start, 0), lead = 2 * w + 1, i
    cdef Size a, b
    cdef const double* lefts = read3(held, left, n, w, w)
    cdef const double* rights = read3(held, right, n, w, w)
    cdef const double* given = read2(held, rhs, n, w)
    cdef const double* first = read2(held, start, k, w)
    cdef const double* first_rhs = read1(held, start_rhs, k)
    cdef const double* last = read2(held, end, w - k, w)
    cdef const double* last_rhs = read1(held, end_rhs, w - k)
    # All equations in order. A row has its entries for one node, for the next, and its right side.
    cdef double* rows = new2(held, (n + 1) * w, lead)
    cdef double* y = new2(out, n + 1, w)
    cdef double* row
    cdef bint regular = True
    with nogil:
        for a in range(w):
            row = rows + (a if a < k else n * w + a) * lead
            copy(row, first + a * w if a < k else last + (a - k) * w, w)
            row[2 * w] = first_rhs[a] if a < k else last_rhs[a - k]
        for i in range(n):
            for a in range(i * w, (i + 1) * w):
                row = rows + (k + a) * lead
                copy(row, lefts + a * w, w)
                copy(row + w, rights + a * w, w)
                row[2 * w] = given[a]
            regular &= triangulate(rows + i * w * lead, k + w, w, lead)
            for a in range(k):
                row = rows + ((i + 1) * w + a) * lead
                for b in range(w):
                    row[b], row[w + b] = row[w + b], 0
        regular &= triangulate(rows + n * w * lead, w, w, lead)
        for i in range(n, -1, -1):
            for a in range(w - 1, -1, -1):
                row, b = rows + (i * w + a) * lead, (2 * w if i < n else w) - a - 1
                y[i * w + a] = row[2 * w] - dot(row + a + 1, y + i * w + a + 1, b)
    if not regular:
        refuse_singular()
    return out[0]
