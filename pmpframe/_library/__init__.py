"""The C library of Newton's step, in `c/`, and Python's way to it.

`binding` is None where nothing was compiled, or where the kernels are switched off.
"""

from typing import Any

from .._base.kernels import extension

binding: Any = extension(f"{__name__}.bound")
