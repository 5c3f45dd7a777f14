"""Python's way to the C library. It checks every shape, owns the buffers, and releases the GIL."""

cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from cpython.time cimport perf_counter
from libc.string cimport memcpy

from arrays cimport *
from pmp cimport *

from .._base.deadline import keep_time

cnp.import_array()

cdef enum:
    STAGES = 3
    # The clock is read after about so many operations on one number.
    BETWEEN_LOOKS = 20_000_000

cdef const pmp_routines* chosen = pmp_routines_for(0)


def widths():
    """The numbers of lanes that this build and this processor have. The last is the default."""
    return [lanes for lanes in (1, 2, 4, 8) if pmp_routines_for(lanes) != NULL]


def use_width(int lanes):
    """Let all that is made from now on use so many lanes. Returns the number so far."""
    global chosen
    require(pmp_routines_for(lanes) != NULL)
    before, chosen = chosen.lanes, pmp_routines_for(lanes)
    return before


cdef inline double* buffer(list held, size_t size) except NULL:
    """Aligned, and not cleared."""
    cdef cnp.npy_intp count = size + 8
    array = cnp.PyArray_SimpleNew(1, &count, cnp.NPY_DOUBLE)
    held.append(array)
    return <double*> ((<size_t> cnp.PyArray_DATA(<cnp.ndarray> array) + 63) // 64 * 64)


cdef inline void put(double* to, const double* numbers, Size count) noexcept nogil:
    memcpy(to, numbers, count * sizeof(double))


cdef inline object copied(const double* numbers, int axes, Size a, Size b):
    cdef cnp.npy_intp[2] shape = [a, b]
    cdef cnp.ndarray array = cnp.PyArray_SimpleNew(axes, shape, cnp.NPY_DOUBLE)
    memcpy(cnp.PyArray_DATA(array), numbers, cnp.PyArray_NBYTES(array))
    return array


cdef pmp_table table(list held, object array, Size rows, Size columns) except *:
    """Of an array (rows, columns), which may be part of a wider one; or of one row for all."""
    if not is_table(array):
        return pmp_table(<double*> read1(held, array, columns), 0)
    cdef cnp.ndarray own = <cnp.ndarray> array
    if (
        cnp.PyArray_TYPE(own) == cnp.NPY_DOUBLE
        and cnp.PyArray_ISBEHAVED_RO(own)
        and (cnp.PyArray_DIM(own, 0), cnp.PyArray_DIM(own, 1)) == (rows, columns)
        and cnp.PyArray_STRIDE(own, 0) >= 0
        and cnp.PyArray_STRIDE(own, 1) == sizeof(double)
    ):
        held.append(array)
        return pmp_table(
            <double*> cnp.PyArray_DATA(own), cnp.PyArray_STRIDE(own, 0) // sizeof(double)
        )
    return pmp_table(<double*> read2(held, array, rows, columns), columns)


cdef int is_interrupted(void* context) except -1 with gil:
    """What it raises stays pending, until `expect` passes it on."""
    PyErr_CheckSignals()
    keep_time()
    return 0


cdef inline int expect(pmp_status status) except -1:
    """Whether all went well."""
    return -1 if status == PMP_INTERRUPTED else status == PMP_DONE


include "functions.pxi"
include "step.pxi"
include "paths.pxi"
include "controller.pxi"
