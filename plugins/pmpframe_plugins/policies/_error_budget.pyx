"""The kernel of `error_budget.py`."""

cimport numpy as cnp
from libc.math cimport fmax, fmin, pow, rint

from arrays cimport *

from . import error_budget as twins

cnp.import_array()

cdef double MOST_PIECES = twins._MOST_PIECES


def _pieces(errors, double target, Size order):
    cdef list held = [], out = []
    cdef Size n = extent(errors, 0), q = min(order, 3), worst = 0, most = 2, i
    require(n > 0 and q > 0)
    cdef const double* given = read1(held, errors, n)
    cdef double* roots = new1(held, n)
    cdef Size* pieces = new_places(out, n)
    cdef double factor = 0
    with nogil:
        for i in range(n):
            roots[i] = pow(given[i], 1.0 / (q + 1))
            factor += roots[i]
            if given[worst] == given[worst] and not given[i] <= given[worst]:
                worst = i
        factor = pow(factor / target, 1.0 / q)
        for i in range(n):
            pieces[i] = <Size> fmin(fmax(rint(roots[i] * factor), 1), MOST_PIECES)
            most = max(most, pieces[i])
        pieces[worst] = most
    return out[0]
