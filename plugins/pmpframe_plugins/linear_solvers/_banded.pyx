"""The kernel of `banded.py`."""

cimport numpy as cnp

from arrays cimport *
from dense cimport *

cnp.import_array()


cdef class Staircase:
    """Each node is eliminated from its block and from the k rows that the last one left over."""

    cdef list held
    cdef Size n, w, k
    # All equations in order. A row has its entries for one node, and then for the next.
    cdef double* rows
    # The multipliers (n, k, w) of the rows that are left over, and the pivots (n + 1, w).
    cdef double* carried
    cdef Size* swaps

    def __cinit__(self, left, right, start, end):
        cdef list held = []
        cdef Size n = extent(left, 0), w = extent(left, 1), k = extent(start, 0), lead = 2 * w
        cdef Size i, a, b
        cdef const double* lefts = read3(held, left, n, w, w)
        cdef const double* rights = read3(held, right, n, w, w)
        cdef const double* first = read2(held, start, k, w)
        cdef const double* last = read2(held, end, w - k, w)
        self.held, self.n, self.w, self.k = [], n, w, k
        self.rows, self.carried = new2(self.held, (n + 1) * w, lead), new3(self.held, n, k, w)
        self.swaps = new_places(self.held, (n + 1) * w)
        cdef double* rows = self.rows
        cdef double* row
        cdef bint regular = True
        with nogil:
            for a in range(w):
                row = rows + (a if a < k else n * w + a) * lead
                copy(row, first + a * w if a < k else last + (a - k) * w, w)
            for i in range(n):
                for a in range(i * w, (i + 1) * w):
                    copy(rows + (k + a) * lead, lefts + a * w, w)
                    copy(rows + (k + a) * lead + w, rights + a * w, w)
                regular &= triangulate(rows + i * w * lead, k + w, w, lead, self.swaps + i * w)
                for a in range(k):
                    row = rows + ((i + 1) * w + a) * lead
                    copy(self.carried + (i * k + a) * w, row, w)
                    for b in range(w):
                        row[b], row[w + b] = row[w + b], 0
            regular &= triangulate(rows + n * w * lead, w, w, lead, self.swaps + n * w)
        if not regular:
            refuse_singular()

    def solve(self, rhs, start_rhs, end_rhs):
        cdef list held = [], out = []
        cdef Size n = self.n, w = self.w, k = self.k, lead = 2 * w, i, a, b
        cdef const double* given = read2(held, rhs, n, w)
        cdef const double* first = read1(held, start_rhs, k)
        cdef const double* last = read1(held, end_rhs, w - k)
        cdef double* y = new2(out, n + 1, w)
        cdef double* own
        cdef const double* block
        cdef double top
        with nogil:
            copy(y, first, k)
            copy(y + k, given, n * w)
            copy(y + k + n * w, last, w - k)
            for i in range(n + 1):
                own, block = y + i * w, self.rows + i * w * lead
                for a in range(w):
                    b = self.swaps[i * w + a]
                    top = own[b] * (1 / block[a * lead + a])
                    own[b] = own[a]
                    own[a] = top
                    for b in range(a + 1, w):
                        own[b] -= block[b * lead + a] * top
                    for b in range(k if i < n else 0):
                        own[w + b] -= self.carried[(i * k + b) * w + a] * top
            for i in range(n, -1, -1):
                for a in range(w - 1, -1, -1):
                    block, b = self.rows + (i * w + a) * lead, (2 * w if i < n else w) - a - 1
                    y[i * w + a] -= dot(block + a + 1, y + i * w + a + 1, b)
        return out[0]


def staircase(left, right, rhs, start, start_rhs, end, end_rhs):
    return Staircase(left, right, start, end).solve(rhs, start_rhs, end_rhs)
