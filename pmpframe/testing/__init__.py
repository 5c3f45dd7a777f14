"""Property tests for components: hypothesis strategies, and a conformance check per protocol.

Each check takes a component, or its registered name, and raises AssertionError with what is wrong.
The checks are seeded, so they give the same verdict every time. They need the `testing` extra.
"""

from .._base.errors import require

require("hypothesis", "testing")

from ._hamiltonians import check_oracle, check_smoother  # noqa: E402
from ._linear_solvers import check_linear_solver  # noqa: E402
from ._policies import check_policy  # noqa: E402
from ._schemes import check_scheme  # noqa: E402
from ._steps import check_step  # noqa: E402
from ._strategies import PROBLEM_KINDS, block_systems, bundles, meshes, problems  # noqa: E402

__all__ = [
    "PROBLEM_KINDS",
    "block_systems",
    "bundles",
    "check_linear_solver",
    "check_oracle",
    "check_policy",
    "check_scheme",
    "check_smoother",
    "check_step",
    "meshes",
    "problems",
]
