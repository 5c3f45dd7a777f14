"""Solve a traced system g(u, z) = 0 for z, block by block, on symbols.

A small block that is linear in its own variables gets a formula. The others become a `Root`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ..._base.arguments import Array
from ..opaque import Opaque
from ..recording import Handle, apply, apply_joint, rerecord
from ..symbols import Recorder, objects, wrap
from ..tangents import tangents
from ..tape import BREAKS, LEAVES, Tape
from .blocks import Block, blocks_of, incidence
from .root import Root

# A linear block gets a formula up to this size, or if its matrix is made of numbers.
_LARGEST_FORMULA = 8


class Group(NamedTuple):
    """Independent blocks of one size, with the `equations` and `variables` (B, s) of each.

    The symbols `operands` are those of their `root`. If it `is_solved` by a formula, that only
    serves to tell whether they are singular.
    """

    equations: Array
    variables: Array
    root: Root
    operands: list[Any]
    is_solved: bool


def eliminated(
    g: Tape,
    inputs: list[Any],
    own: slice,
    kinds: Sequence[slice],
    given: Array,
    extra: list[Any],
    anchor: Callable[[Group], None],
) -> tuple[list[Any], list[Group]]:
    """The inputs at the places `own`, as functions of the other symbols. Raises `Unmatched`.

    Variables are found together only if they depend on the same `kinds` of input, so that the
    trace still shows which do. Each group is handed to `anchor` before the next is made.
    The rows of `given` (3, k) are the guess and the bounds. Each root ends on `extra` operands.
    """
    reads, inputs, groups = incidence(g, len(inputs)), list(inputs), []
    blocks, felt = blocks_of(reads[:, own]), np.zeros((given.shape[1], len(kinds)), bool)
    for _, level in groupby(blocks, lambda block: block.level):
        for equations, variables, is_linear in _grouped(g, list(level), reads, own, kinds, felt):
            part = g.keeping([g.outputs[i] for i in equations.flat])
            places = (own.start + variables).ravel().tolist()
            tape, operands = _hoisted(part, inputs, places)
            operands += extra
            root = Root(tape, given[0, variables], given[1:, variables], len(operands))
            z = _formulas(tape, operands, variables.shape) if is_linear else None
            groups.append(Group(equations, variables, root, operands, z is not None))
            anchor(groups[-1])
            for place, value in zip(places, z or apply_joint(root, *operands), strict=True):
                inputs[place] = value
    return inputs[own], groups


def _grouped(
    g: Tape, level: list[Block], reads: Array, own: slice, kinds: Sequence[slice], felt: Array
) -> Iterator[tuple[Array, Array, bool]]:
    """The level's equations and variables (B, s) by group. It fills in which kinds are `felt`."""
    degrees = g.degrees(own.start + j for block in level for j in block.variables)

    def key(block: Block) -> tuple[Any, ...]:
        is_linear = max(degrees[i] for i in block.equations) <= 1
        return is_linear, len(block.variables), felt[block.variables[0]].tolist()

    for block in level:
        row = reads[block.equations].max(axis=0)
        felt[block.variables] = np.vstack(
            [felt[row[own]], [row[kind].any() for kind in kinds]]
        ).max(axis=0)
    for (is_linear, *_), blocks in groupby(sorted(level, key=key), key):
        _, equations, variables = zip(*blocks, strict=True)
        yield np.array(equations), np.array(variables), is_linear


def _hoisted(g: Tape, inputs: list[Any], places: list[int]) -> tuple[Tape, list[Any]]:
    """A tape of the inputs at these `places` and then of some operands, and those as symbols.

    An operand is an input, or a term that has a break or a look-up and none of those variables. So
    the solver sees every jump in time, and a root is followed through none.
    """
    inner, moves, rough = Recorder(), g.node_degrees(places), list[bool]()
    for name, own in g.nodes:
        is_rough = isinstance(name, Opaque) or name in BREAKS
        rough.append(name not in LEAVES and (is_rough or any(rough[i] for i in own)))
    inside, outside = set(g.outputs), []
    for i in reversed(range(len(g.nodes))):
        name, own = g.nodes[i]
        if i in inside and name != "constant":
            if not moves[i] and (rough[i] or name == "input"):
                outside.append(i)
            elif name != "input":
                inside.update(own)
    symbols = list(inner.inputs(len(places) + len(outside)))
    found = dict(zip(outside, symbols[len(places) :], strict=True))
    for i in sorted(inside - found.keys()):
        name, own = g.nodes[i]
        if name in LEAVES:
            found[i] = symbols[places.index(own[0])] if name == "input" else own[0]
        else:
            found[i] = apply(name, *(found[j] for j in own))
    return inner.finish([found[i] for i in g.outputs]), rerecord(g.keeping(outside), inputs)


def _formulas(g: Tape, operands: list[Any], shape: tuple[int, ...]) -> list[Any] | None:
    """The solution of linear blocks, unless it would be long or they are singular for certain."""
    blocks, size = shape
    inputs, units = [0.0] * (blocks * size) + operands, np.tile(np.eye(size), blocks).tolist()
    pairs = [tangents(g, inputs, unit + [0.0] * len(operands)) for unit in units]
    matrices = objects([column for _, column in pairs]).T.reshape(blocks, size, size)
    if size > _LARGEST_FORMULA and any(isinstance(entry, Handle) for entry in matrices.flat):
        return None
    found: list[Any] = []
    for matrix, right in zip(matrices, objects(pairs[0][0]).reshape(shape), strict=True):
        try:
            own = right / matrix[0] if size == 1 else np.linalg.solve(wrap(matrix), wrap(right))
        except (np.linalg.LinAlgError, ZeroDivisionError):
            return None
        found += [-each for each in own]
    return found
