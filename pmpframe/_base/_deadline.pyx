"""The kernel of `deadline.py`."""

import time

from . import deadline as twins

cdef object end = twins._end.get


def keep_time():
    """See its twin."""
    if time.perf_counter() > end():
        raise twins.Expired
