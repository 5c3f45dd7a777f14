"""The kernel of `calls.py`."""

cimport numpy as cnp

cnp.import_array()


def _copies(values):
    return [
        cnp.PyArray_NewCopy(each, cnp.NPY_CORDER) if cnp.PyArray_Check(each) else each
        for each in values
    ]
