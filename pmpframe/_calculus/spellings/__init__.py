"""Ways to write a model that symbols cannot follow by themselves, with an adapter for each.

No module is patched. The user's functions are copied, and the copies look each callee up in
`ADAPTERS` (`following.py`). Importing a module here registers its adapters, and imports no library.
"""

from . import algebra, arrays, casadi_graphs, kinds, lookups, scalars, special, splines, subscripts
from .following import follow

__all__ = [
    "algebra",
    "arrays",
    "casadi_graphs",
    "follow",
    "kinds",
    "lookups",
    "scalars",
    "special",
    "splines",
    "subscripts",
]
