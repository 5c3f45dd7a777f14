"""Classical problems with reference values: `names()` lists them, and `get(name)` returns one."""

from .._base.errors import ProblemError
from . import _constrained, _free_end, _hard, _paper, _sampled, _wide
from ._entry import Entry

__all__ = ["Entry", "get", "names"]

_MAKERS = {
    maker.__name__: maker
    for module in (_paper, _free_end, _constrained, _wide, _sampled, _hard)
    for maker in module.MAKERS
}


def names() -> list[str]:
    """All names: the paper's problems, those with a free end, and constrained ones.

    Then come those with phases, something `Unknown` or a hold, and last the `hard` ones.
    """
    return list(_MAKERS)


def get(name: str) -> Entry:
    """Build the entry of this name afresh."""
    if name not in _MAKERS:
        raise ProblemError(
            f"The gallery has no problem named {name!r}. Known: {', '.join(_MAKERS)}."
        )
    return _MAKERS[name]()
