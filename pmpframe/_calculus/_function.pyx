"""The kernel of `function.py`."""

cimport numpy as cnp

from arrays cimport *

cnp.import_array()


def stacked(columns, shape):
    cdef list held = []
    cdef Size r = len(columns), count, own, i, j
    cdef cnp.npy_intp[8] lengths
    cdef int axes = len(shape)
    require(axes < 8)
    for i in range(axes):
        lengths[i] = shape[i]
    lengths[axes] = r
    cdef cnp.ndarray found = cnp.PyArray_SimpleNew(axes + 1, lengths, cnp.NPY_DOUBLE)
    cdef double* table = <double*> cnp.PyArray_DATA(found)
    cdef const double* given
    cdef double number
    count = cnp.PyArray_MultiplyList(lengths, axes)
    for j in range(r):
        column = columns[j]
        if isinstance(column, float):
            number = column
            given, own = &number, 0
        elif (
            cnp.PyArray_CheckExact(column)
            and cnp.PyArray_NDIM(<cnp.ndarray> column) == axes
            and cnp.PyArray_CompareLists(cnp.PyArray_DIMS(<cnp.ndarray> column), lengths, axes)
        ):
            given = read_any(held, column, &own)
            own = 1
        else:  # NumPy broadcasts it, or says why it cannot.
            found[..., j] = column
            continue
        with nogil:
            for i in range(count):
                table[i * r + j] = given[i * own]
    return found
