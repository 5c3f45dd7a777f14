"""Each phase on its own: its size, a rough start, and the user's functions, tried on numbers."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import attrs
import numpy as np

from .._base.arguments import Array
from .._base.deadline import keep_time
from .._base.errors import ProblemError
from .._calculus.calls import Undefined, UserFunction
from .._calculus.table import Table
from .._statement.controls import FiniteSet
from .._statement.geometry import sample, scatter
from .._statement.parts import (
    Call,
    Motion,
    calls_of,
    is_hamiltonian,
    is_sampled,
    numbers_in,
    offered_by,
    require_sizes,
    state_limits,
)
from .._statement.phases import Multiphase, Phase, Statement
from .._statement.problem import Problem, supplied_calls
from .._statement.sampled import DATA, Samples
from .._statement.signatures import ALGEBRAIC, ALONG, AT_END, START, TIME_FIRST, takes_only
from .._statement.unknowns import Free, entries, has_unknown

if TYPE_CHECKING:
    from .legendre import Legendre

PROBES = 4
# The costate and the δ at which the paper's functions are tried.
_COSTATE, _DELTA = 0.5, 0.1


class Outline(NamedTuple):
    """One phase.

    Attributes:
        problem: it alone. A later phase starts where it would if no state had moved before it.
        prefix: what its arguments' names begin with in messages.
        source: the argument that says how many states it has.
        reset: what gives the next phase its state, if that is not continuous.
        legendre: what has made the `problem` of one that has a Hamiltonian alone.
    """

    problem: Problem
    prefix: str
    source: str
    reset: UserFunction | None = None
    legendre: Legendre | None = None

    @property
    def is_first(self) -> bool:
        """Whether it starts from the user's initial state."""
        return self.prefix in ("", "phases[0].")


def outlines(statement: Statement) -> list[Outline]:
    """One for each phase. Raises `ProblemError` if their sizes do not fit together."""
    if not isinstance(statement, Multiphase):
        own = Outline(statement, "", "initial_state")
        return [_with_dynamics(own) if is_hamiltonian(statement) else own]
    found: list[Outline] = []
    x, t, source = statement.initial_state, statement.start_time, "initial_state"
    for k, phase in enumerate(statement.phases):
        keep_time()
        prefix = f"phases[{k}]."
        if found:
            before = found[-1].problem
            x, t = entries(before.initial_state).guess, ends_of(before)[1]
            if phase.reset is not None:
                reset, x = _reset(phase, prefix, found[-1], statement.parameters)
                found[-1], source = found[-1]._replace(reset=reset), reset.role
            require_sizes(phase, x.size, prefix, source)
            x = np.clip(x, *state_limits(phase, x.size))
        found.append(Outline(_alone(phase, x, t, statement.parameters), prefix, source))
    return found


def _with_dynamics(outline: Outline) -> Outline:
    from .legendre import Legendre  # Few problems need it.

    problem, probes, (start, end) = (
        outline.problem,
        probe_points(outline.problem),
        ends_of(outline.problem),
    )
    values = _guesses(problem.parameters, numbers_in(problem.parameters))
    user, t = users_of(outline, probes)["hamiltonian"], start + (end - start) * probes[2]
    own = Legendre(user, values, probes[0], t)
    return outline._replace(problem=own.problem(problem), legendre=own)


def ends_of(problem: Problem) -> tuple[float, float]:
    """When it starts and ends, by its guesses."""
    start = float(entries(problem.start_time).guess)
    return start, start + float(entries(problem.horizon).guess)


def is_plain(problem: Problem) -> bool:
    """Whether its `Model` has the user's own states and controls, and needs no δ of its own."""
    stated = (problem.initial_state, problem.start_time, *numbers_in(problem.parameters).values())
    limits = problem.path_constraints, problem.path_equalities, problem.terminal_inequalities
    return (
        not any(has_unknown(value) for value in stated)
        and all(each is None for each in (*limits, problem.state_bounds))
        and not (isinstance(problem.horizon, Free) or problem.integrals or is_sampled(problem))
        and not (problem.algebraic and problem.algebraic.is_bounded)
        and (problem.controls.size > 0 or is_hamiltonian(problem))
    )


def _alone(phase: Phase, x: Array, t: Any, parameters: Mapping[str, Any]) -> Problem:
    taken = {
        name for role, call in calls_of(phase).items() for name in call.keywords(role, parameters)
    }
    arguments = {name: getattr(phase, name) for name in attrs.fields_dict(Motion)}
    own = {name: value for name, value in parameters.items() if name in taken}
    return Problem(**arguments, initial_state=x, start_time=t, parameters=own)


def _reset(
    phase: Phase, prefix: str, before: Outline, parameters: Mapping[str, Any]
) -> tuple[UserFunction, Array]:
    """The phase's reset, and a state that it gives."""
    call, end = Call(phase.reset, AT_END, offered_by(before.problem)), ends_of(before.problem)[1]
    user = _user(call, prefix + "reset", parameters, None, before.source)
    points = [(x, end) for x in probe_points(before.problem)[0]]
    named = _guesses(parameters, numbers_in(parameters)) | _guessed_root(before.problem)
    x = np.array(_tried(user, points, named), dtype=float)
    if not x.size:
        raise ProblemError(f"{user.role} returned no numbers. Return the phase's initial state.")
    return attrs.evolve(user, size=x.size), np.where(np.isfinite(x), x, 0.0)


def _guessed_root(problem: Problem) -> dict[str, Array]:
    return {} if problem.algebraic is None else {ALGEBRAIC: problem.algebraic.guess}


def probe_points(problem: Problem) -> tuple[Array, Array, Array]:
    """A few states, controls and shares of the duration: the start, then points around it."""
    x0, controls = entries(problem.initial_state).guess, problem.controls
    shares = scatter(PROBES, x0.size + 1)
    x = x0 + (shares[:, 1:] - 0.5) * (np.abs(x0) + (x0 == 0))
    x[0], shares[0, 0] = x0, 0.0
    a = sample(controls, PROBES, np.zeros(controls.size) + 1.0)
    if isinstance(controls, FiniteSet):
        a = np.resize(a, (PROBES, controls.size))
    return x, a, shares[:, 0]


def users_of(outline: Outline, probes: tuple[Array, Array, Array]) -> dict[str, UserFunction]:
    """Each of the phase's functions by its role, once it has run at `probes` and shown its size."""
    problem, (start, end), found = outline.problem, ends_of(outline.problem), {}
    sizes = dict.fromkeys(("dynamics", "jump"), problem.initial_state.size)
    sizes["minimizer"] = problem.controls.size
    keywords = {START: probes[0][0]} | _guesses(problem.parameters, numbers_in(problem.parameters))
    keywords |= (root := _guessed_root(problem))
    sizes["algebraic"] = sum(map(len, root.values()))

    def points(usual: tuple[str, ...]) -> Iterator[tuple[Any, ...]]:
        for n, (x, a, share) in enumerate(zip(*probes, strict=True)):
            t = end if usual == AT_END else start + (end - start) * share
            named = {"x": x, "a": a, "t": t, "delta": _DELTA, **root}
            if "p" in usual:
                named["p"] = 0 * x + _COSTATE * (-1) ** n
            yield tuple(named[name] for name in usual)

    for role, call in (calls_of(problem) | supplied_calls(problem)).items():
        kind, tried, named = role.rpartition(".")[2], points(call.usual), keywords
        size = None if kind.endswith(("constraints", "equalities")) else sizes.get(kind, 1)
        user = _user(call, outline.prefix + role, problem.parameters, size, outline.source)
        if samples := _samples_of(problem, role):
            t, own = samples.times[0], sample_control(outline, role)
            tried = ((x, own if problem.hold is None else a, t) for x, a, _ in tried)
            named = keywords if samples.data is None else keywords | {DATA: samples.data[0]}
        count = len(_tried(user, tried, named))
        found[role] = attrs.evolve(user, size=count) if size is None else user
    return found


def _samples_of(problem: Problem, role: str) -> Samples | None:
    index = role.removeprefix("samples[").partition("]")[0]
    return problem.samples[int(index)] if index.isdigit() else None


class Unheld:
    """Stands for a control that has no value at one instant. Any use of it is an error."""

    def __init__(self, role: str, used: str = "the control") -> None:
        self._role, self._used = role, used

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise ProblemError(
            f"{self._role} uses {self._used}, whose value at one instant has no effect unless it "
            "is held. Give the problem hold=, or use only the state."
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self._refuse()

    __getitem__ = __iter__ = __array__ = __array_ufunc__ = __float__ = __abs__ = __neg__ = _refuse
    __add__ = __sub__ = __mul__ = __truediv__ = __pow__ = __matmul__ = __lt__ = __le__ = _refuse
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = __rpow__ = __rmatmul__ = __gt__ = _refuse
    __ge__ = __len__ = __bool__ = _refuse


def sample_control(outline: Outline, role: str) -> Any:
    """What the function of the samples in this role gets for a control that is not held."""
    return Unheld(outline.prefix + role) if outline.problem.controls.size else np.zeros(0)


def _user(
    call: Call, role: str, declared: Mapping[str, Any], size: int | None, source: str
) -> UserFunction:
    # Its signature was checked when the problem was stated, and reading one is slow.
    keywords = (
        call.keywords(role, declared)
        if declared
        or call.offered
        or (call.usual == AT_END and not takes_only(call.function, len(AT_END)))
        else ()
    )
    tables = {name: declared[name] for name in keywords if isinstance(declared.get(name), Table)}
    function = functools.partial(call.function, **tables) if tables else call.function
    others = tuple(name for name in keywords if name not in tables)
    return UserFunction(role, call.usual, function, others, size, source)


def _guesses(parameters: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    return {name: entries(parameters[name]).guess.copy()[()] for name in names}


def _tried(
    user: UserFunction, points: Iterable[tuple[Any, ...]], keywords: Mapping[str, Any]
) -> list[Any]:
    """What it gives at the first of these points at which it runs. Or raise `ProblemError`."""
    keep_time()
    failures: list[tuple[BaseException, tuple[Any, ...]]] = []
    for arguments in points:
        try:
            return user(arguments, keywords)
        except (ProblemError, Undefined) as error:
            if error.__cause__ is None:  # It ran, and what it returned is wrong.
                if hint := _order_hint(user, arguments, keywords):
                    raise ProblemError(f"{error}{hint}") from None
                raise
            failures.append((error.__cause__, arguments))
    cause, arguments = failures[0]
    raise ProblemError(
        f"{user.fault(cause, arguments)}{_order_hint(user, arguments, keywords)}"
    ) from cause


def _order_hint(user: UserFunction, arguments: tuple[Any, ...], keywords: Mapping[str, Any]) -> str:
    """A sentence, if the function runs with the time first."""
    if user.names != ALONG:
        return ""
    try:
        user((arguments[2], *arguments[:2]), keywords)
    except Exception:
        return ""
    return f" {TIME_FIRST}"
