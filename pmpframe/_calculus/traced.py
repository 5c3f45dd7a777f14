"""A vector function F(w, t, θ) that is given by a tape, and all that the solver asks of it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.arguments import Array
from .._base.lazy import lazy
from .calm import calm_stretches
from .compiled import Compiled
from .expanding import expanded
from .feeding import Feeding
from .flips import flip_times
from .function import Derivatives, Linearized, stacked
from .opaque import PICK, is_box, kind_of, positions
from .tape import PARTIAL, Node, Tape

if TYPE_CHECKING:
    from .outside.box import BlackBox
    from .outside.splicing import Splicing

# Noise under this share of a result is what long arithmetic leaves.
_QUIET = 1e-13


def traced(tape: Tape, variables: int, constants: int) -> Function:
    """The function of this tape. What was compiled for an equal one is used again.

    The data of its tables do not count, and are not kept.
    """
    if all(type(name) is str for name, _ in tape.nodes):
        return remembered(tuple(tape.nodes), tape.outputs, variables, constants)
    whole = expanded(tape)
    if any(is_box(name) for name, _ in whole.nodes):
        from .outside.splicing import Splicing  # Few models have outside code.

        splicing = Splicing(whole, variables)
        outer = traced(splicing.outer, variables + splicing.results, constants)
        return _SplicedFunction(tape, variables, outer, splicing)
    feeding = Feeding(whole, variables + 1)
    plain = traced(feeding.plain, variables, len(feeding.sources))
    return _FedFunction(tape, constants, plain, feeding)


@lru_cache(maxsize=64)
def remembered(
    nodes: tuple[Node, ...], outputs: tuple[int, ...], variables: int, constants: int
) -> Function:
    """The store behind `traced`. Benchmarks clear it, so that compiling counts."""
    tape = Tape(nodes, outputs)
    return Function(tape, constants, Compiled(tape, variables, constants))


class Function:
    """Its tape's inputs are k `variables` w, the time t and the `constants` θ, in that order.

    Attributes:
        is_fed: whether the constants of what is `compiled` differ from point to point.
        splicing: if it calls black boxes, how those are taken out of it.
    """

    is_fed = False
    splicing: Splicing | None = None

    def __init__(self, tape: Tape, constants: int, compiled: Compiled) -> None:
        self.tape, self.variables, self.constants = tape, compiled.variables, constants
        self.compiled = compiled
        self._degrees: dict[tuple[int, ...], list[float]] = {}

    def values(self, inputs: Sequence[Any]) -> list[Any]:
        """The r outputs, from one array or number per input, broadcast together."""
        if self.compiled.is_layered:
            return self.compiled.layers.values(inputs)
        return self.tape.replay(inputs)

    def degrees(self, variables: Iterable[int]) -> list[float]:
        """Each output's polynomial degree in these inputs: 0 if independent, inf if unknown."""
        if (key := tuple(variables)) not in self._degrees:
            self._degrees[key] = self._outline.degrees(key)
        return self._degrees[key]

    @lazy
    def _outline(self) -> Tape:
        """What degrees are read from."""
        if self.splicing is None:
            return self.tape
        from .outside.splicing import outlined

        return outlined(self.tape)

    @lazy
    def _defined(self) -> Tape:
        """A check of the range is no jump, so what looks for those reads this."""
        return self.tape.unguarded()

    @lazy
    def _kinds(self) -> set[str]:
        return set(map(kind_of, {name for name, _ in self._defined.nodes}))

    @lazy
    def may_be_undefined(self) -> bool:
        """Whether it has an operation that can give NaN, or a check of the range."""
        return self._defined is not self.tape or not self._kinds.isdisjoint(PARTIAL)

    def may_use(self, operations: Sequence[str], variables: Iterable[int]) -> bool:
        """False if it is known that none of these operations sees any of these inputs."""
        if self._kinds.isdisjoint(operations):
            return False
        nodes = self._defined.nodes
        uses = tuple(i for i, (name, _) in enumerate(nodes) if kind_of(name) in operations)
        return any(Tape(nodes, uses).degrees(variables))

    def flips(
        self,
        operations: Sequence[str],
        inputs_at: Callable[[Array], Sequence[Any]],
        span: float,
        ignored: Iterable[int],
    ) -> Array:
        """When one of these operations is known to change branch; see `flip_times`."""
        if self._kinds.isdisjoint(operations):
            return np.zeros(0)
        return flip_times(self._defined, operations, inputs_at, span, ignored)

    def calm(self, inputs: Sequence[Any], moving: Iterable[int], count: int) -> Array:
        """On which stretches of a path there is known to be no pulse; see `calm_stretches`."""
        return calm_stretches(self._defined, inputs, moving, count)

    def derivatives(
        self, w: Array, t: Array, constants: Array, weights: Array, typical: Array, first: int = 0
    ) -> Derivatives:
        """Differentiate at w (n, k) and t (n,), with `weights` (n, r) in the Hessian.

        `typical` (k + 1,) holds the usual sizes of w and t. With `first` > 0, only derivatives
        in the variables from that one on are needed; the others may be left zero.
        """
        return self.compiled.derivatives(w, t, constants, weights, typical, first)

    def linearized(
        self, w: Array, t: Array, constants: Array, weights: Array, typical: Array, first: int = 0
    ) -> Linearized:
        """The same, where the Hessian of any black box waits until it is asked for."""
        found = self.derivatives(w, t, constants, weights, typical, first)
        return Linearized(found.values, found.jacobian, lambda: found.hessian, found.rate)

    def plan(self, first: int) -> Any:
        """The C library's, for the derivatives from this variable on; or None."""
        return self.compiled.plan(first)

    def is_veiled(self, variables: Iterable[int]) -> bool:
        """Whether a black box sees any of these inputs."""
        return self.splicing is not None and any(self.splicing.operands.degrees(variables))

    @property
    def noisiest(self) -> BlackBox | None:
        """Its black box with the most noise, if that is more than round-off."""
        if self.splicing is None:
            return None
        box = max((call.box for call in self.splicing.calls), key=lambda own: own.level)
        return box if box.level > _QUIET else None

    def fed(self, w: Array, t: Array, constants: Array) -> Array:
        """The constants of what is `compiled` at these points: (c,), or (n, c) if it `is_fed`."""
        return constants

    def feeds_on(self, first: int) -> bool:
        """Whether those may depend on a variable from this one on."""
        return False

    def sensitivities(self, w: Array, t: Array, constants: Array, weights: Array) -> Array:
        """The gradient (c,) in θ of weights·F, summed over the points, each on its own branch.

        It is NaN for a constant that moves a jump inside a black box.
        """
        return self.compiled.sensitivities(w, t, constants, weights).sum(axis=0)


class _FedFunction(Function):
    """That of a tape with opaque operations, whose results go into a `plain` function."""

    is_fed = True

    def __init__(self, tape: Tape, constants: int, plain: Function, feeding: Feeding) -> None:
        super().__init__(tape, constants, plain.compiled)
        self._feeding = feeding

    def values(self, inputs: Sequence[Any]) -> list[Any]:
        if self.compiled.is_layered:
            return super().values([*inputs[: self.variables + 1], *self._feeding.columns(inputs)])
        return self.tape.replay(inputs)

    def feeds_on(self, first: int) -> bool:
        return self._feeding.last_variable >= first

    def fed(self, w: Array, t: Array, constants: Array) -> Array:
        return stacked(self._feeding.columns([*w.T, t, *constants]), (len(w),))

    def derivatives(
        self, w: Array, t: Array, constants: Array, weights: Array, typical: Array, first: int = 0
    ) -> Derivatives:
        return self.compiled.derivatives(w, t, self.fed(w, t, constants), weights, typical, first)

    def sensitivities(self, w: Array, t: Array, constants: Array, weights: Array) -> Array:
        slopes = self.compiled.sensitivities(w, t, self.fed(w, t, constants), weights)
        found, read = np.zeros(self.constants), set()
        for (node, entry), column in zip(self._feeding.sources, slopes.T, strict=True):
            name, operands = self._feeding.tape.nodes[node]
            if entry is not None or node in read:  # The point of a Taylor polynomial comes later.
                continue
            read.add(node)
            if name == "input" and operands[0] > self.variables:
                found[operands[0] - self.variables - 1] += column.sum()
            elif name == PICK:
                found += self._through_pick(operands, w, t, constants, column)
        return found

    def _through_pick(
        self, operands: tuple[int, ...], w: Array, t: Array, constants: Array, slopes: Array
    ) -> Array:
        """The gradient in the constants, given the `slopes` (n,) in the value that is picked."""
        index = self._feeding.tape.keeping(operands[:1]).replay([*w.T, t, *constants])[0]
        at = np.broadcast_to(positions(index).clip(0, len(operands) - 2), slopes.shape)
        totals = np.bincount(at, slopes, len(operands) - 1)
        table = traced(self._feeding.tape.keeping(operands[1:]), self.variables, self.constants)
        return table.sensitivities(w[:1], t[:1], constants, totals[None])


class _SplicedFunction(Function):
    """That of a tape with black boxes, around which is an `outer` function."""

    splicing: Splicing

    def __init__(self, tape: Tape, variables: int, outer: Function, splicing: Splicing) -> None:
        super().__init__(tape, outer.constants, outer.compiled)
        self.variables, self._outer, self.splicing = variables, outer, splicing

    def values(self, inputs: Sequence[Any]) -> list[Any]:
        return self.tape.replay(inputs)

    def may_use(self, operations: Sequence[str], variables: Iterable[int]) -> bool:
        return self.is_veiled(chosen := tuple(variables)) or super().may_use(operations, chosen)

    def plan(self, first: int) -> Any:
        return None

    def derivatives(
        self, w: Array, t: Array, constants: Array, weights: Array, typical: Array, first: int = 0
    ) -> Derivatives:
        values, jacobian, hessian, rate = self.linearized(w, t, constants, weights, typical, first)
        return Derivatives(values, jacobian, hessian(), rate)

    def linearized(
        self, w: Array, t: Array, constants: Array, weights: Array, typical: Array, first: int = 0
    ) -> Linearized:
        def outer(both: Array, weights: Array) -> Derivatives:
            return self._outer.derivatives(both, t, constants, weights, typical, first)

        return self.splicing.linearized(outer, (w, t, constants), weights, typical, first)

    def sensitivities(self, w: Array, t: Array, constants: Array, weights: Array) -> Array:
        from .outside.secants import slope_in

        both = np.hstack([w, self.splicing.at(w, t, constants)[1]])
        idle = np.zeros((len(t), len(self.splicing.operands.outputs)))
        found = self._outer.sensitivities(both, t, constants, np.hstack([weights, idle]))
        level = max(call.box.level for call in self.splicing.calls)
        for i in range(self.constants):
            if self.is_veiled([self.variables + 1 + i]):
                found[i] = slope_in(self.tape, [*w.T, t], constants, i, weights, level)
        return found
