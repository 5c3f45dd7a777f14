"""The library's flat plan, from an iterate and back to a trajectory. controller.h has its order."""

from __future__ import annotations

import attrs
import numpy as np

from .._base.arguments import Array
from .._engine.equations.system import ArcSystem
from .._form.trajectory import Trajectory
from .._protocols.step import ArcIterate


def packed(system: ArcSystem, iterate: ArcIterate) -> Array:
    """The plan of an iterate."""
    d, nodes = system.model.states, iterate.nodes
    p, x = system.split(iterate.stages)
    points = [np.hstack([x, iterate.inner, p])]
    for repeat, inner in zip(system.repeats, iterate.events, strict=True):
        points.append(np.hstack([nodes[repeat.links, :d], inner, nodes[repeat.links + 1, d:]]))
    return np.concatenate([nodes, iterate.multipliers, iterate.slacks, *points], axis=None)


def unpacked(system: ArcSystem, plan: Array, like: Trajectory) -> Trajectory:
    """The trajectory of a plan, with what that does not tell from one `like` it."""
    model, junction = system.model, system.model.arc.junction
    d, programs = model.states, [each.program for each in (model, *model.repeats)]
    shapes = [(len(system.node_times), 2 * d), (junction.targets, 1), (junction.inequalities, 1)]
    counts = len(system.times), *(len(each.times) for each in system.repeats)
    for count, program in zip(counts, programs, strict=True):
        shapes.append((count, d + len(program.sizes) + 3 * len(program.row_scales)))
    parts = np.split(plan, np.cumsum([rows * width for rows, width in shapes])[:-1])
    nodes, multipliers, _, *points = map(np.reshape, parts, shapes)
    stages = np.hstack([points[0][:, :d], points[0][:, -d:]]).reshape(len(system.steps), -1, 2 * d)
    path, products = system.dense(nodes, stages), []
    for own, program in zip(points, programs, strict=True):
        slacks, prices, _ = np.split(own[:, len(program.sizes) : -d], 3, axis=1)
        products += (slacks * prices).ravel().tolist()
    return attrs.evolve(
        like,
        path=path,
        multipliers=multipliers.ravel(),
        delta=float(np.median(products)) if products else like.delta,
        stage_times=system.times,
        stage_weights=system.weights,
        inner=points[0][:, d:-d],
        events=tuple(own[:, d:-d] for own in points[1:]),
        start=nodes[0],
    )
