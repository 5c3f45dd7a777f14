"""Keep the allocator from handing back the arrays that every Newton step needs again."""

import functools

import numpy as np


@functools.cache
def keep_freed_memory() -> None:
    """Once in a process, free a block of 30 MB that was never touched.

    glibc gives freed memory back beyond twice the largest block that it has seen freed, up to
    32 MB. Each step would then fault its buffers in anew.
    """
    np.empty(30_000_000, dtype=np.uint8)
