"""The file format of a solution: one .npz with a JSON header and plain arrays, and no pickle.

The header mirrors the solution's attributes. Each array stands in it as its key and its shape.
The names below are the format: change one, and `FORMAT` must rise, with a step in `migration.py`.
"""

from __future__ import annotations

import json
import os
from typing import Any

import numpy as np

from .._base.arguments import Array
from .._base.curve import Curve
from .._base.errors import ProblemError
from .._base.files import replacing
from .._base.lazy import Deferred
from .._form.trajectory import Applied, Closer, Gains, Gap, Trajectory
from .._protocols.history import Iteration
from .._protocols.refinement import Candidate, Tolerances
from .._reduction.course import Frame
from .._reduction.phase_solution import Active, PhaseSolution, unwarned_control
from .._statement.controls import NO_CONTROLS, Box, ControlSet, ConvexSet, FiniteSet
from .migration import migrated
from .record import Record
from .summary import as_text

FORMAT = 6
MAX_BYTES = 8 * 2**30
_KIND = "pmpframe solution"

_SOLUTION = (
    *("value", "error_estimate", "errors", "discrete_value", "status", "message", "mode"),
    *("second_order", "seconds", "initial_state_gradient", "unknowns"),
)
_PHASE = (
    *("state_names", "control_names", "constrained", "terminal_violation"),
    *("path_violation", "active_arcs", "integrals", "prices", "forces", "active", "state_limits"),
    *("algebraic_names", "algebraic_limits"),
)
_FRAME = ("labels", "offset", "start", "unit", "span", "events")
_TRAJECTORY = (
    *("multipliers", "order", "smoother", "delta", "stage_times", "stage_weights", "inner"),
    *("bundle", "mixture", "narrowed", "singular_weight", "events", "event_times", "start"),
)
_ITERATION = (
    *("index", "planes", "delta", "value", "discrete_value", "error_estimate", "eta_time"),
    *("eta_bundle", "eta_smoothing", "actions", "strategies", "newton_steps", "seconds", "mesh"),
    *("time_errors", "bundle_gaps", "smoothing_gaps", "candidates", "unmet", "step"),
)
_APPLIED = ("switches", "relaxed", "shortfall")
_CURVE = ("mesh", "coefficients")
_TOLERANCES = ("time", "bundle", "smoothing")


def _picked(source: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(source, name) for name in names}


def save(solution: Record, path: str | os.PathLike[str]) -> None:
    """See `Solution.save`."""
    arrays: dict[str, Array] = {}

    def store(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        key = f"array_{len(arrays)}"
        arrays[key] = np.asarray(value, dtype=float)
        return {"array": key, "shape": arrays[key].shape}

    header = {
        "kind": _KIND,
        "format": FORMAT,
        "solution": _picked(solution, _SOLUTION),
        # As pairs, since a user's name could be "array".
        "parameters": list(solution.parameters.items()),
        "parameter_gradient": list(solution.parameter_gradient.items()),
        "phases": list(map(_phase_header, solution.phases)),
        "history": [
            {**_picked(record, _ITERATION), "tolerances": _picked(record.tolerances, _TOLERANCES)}
            for record in solution.history
        ],
    }
    arrays["header"] = np.array(json.dumps(header, default=store))
    with replacing(path, "wb") as file:
        np.savez_compressed(file, **arrays)  # type: ignore[arg-type]


def _phase_header(phase: PhaseSolution) -> dict[str, Any]:
    own, applied, gains = phase.trajectory, phase.closer.applied(), phase.closer.gains()
    return _picked(phase, _PHASE) | {
        "frame": _picked(phase.frame, _FRAME),
        "trajectory": _picked(own, _TRAJECTORY),
        "curves": {
            "mesh": own.path.mesh,
            "path": own.path.coefficients,
            "control": own.control.coefficients,
        },
        "roots": phase.roots() and _picked(phase.roots(), _CURVE),
        "controls": _described(phase.controls),
        "closer": {
            "path": _picked(applied.path, _CURVE),
            "control": _picked(applied.control, _CURVE),
            **_picked(applied, _APPLIED),
            "gains": gains.curve and _picked(gains.curve, _CURVE),
            "gaps": gains.gaps,
            "state_errors": phase.closer.state_errors(),
            "is_global": phase.closer.is_global(),
            "lower_bound": phase.closer.lower_bound(),
        },
    }


def _described(controls: ControlSet) -> dict[str, Any]:
    if isinstance(controls, FiniteSet):
        return {"points": controls.points}
    if isinstance(controls, Box):
        return _picked(controls, ("lower", "upper"))
    return _described(controls.box) | _picked(controls, ("inequalities", "radius", "centre"))


def read(path: str | os.PathLike[str]) -> Record:
    """See `pmpframe.load`."""
    name = repr(os.fspath(path))
    try:
        with open(path, "rb") as file:
            header = _read(file, name)
        record = _record(migrated(header))
        for phase in record.phases:  # Before format 4, only reading them shows altered arrays.
            phase.state(phase.mesh), phase.costate(phase.mesh), unwarned_control(phase, phase.mesh)
        as_text(record)
        return record
    except _Unreadable as error:
        raise ProblemError(str(error)) from None
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise ProblemError(f"Could not open {name}: {error.strerror}. Check the path.") from error
    except Exception as error:  # Damage can surface from zip, zlib, NumPy, JSON or our own checks.
        raise ProblemError(
            f"{name} is cut short or damaged ({type(error).__name__}). Copy or save it again."
        ) from error


class _Unreadable(Exception):
    """The file is intact, but not one that this release can read."""


def _read(file: Any, name: str) -> dict[str, Any]:
    foreign = _Unreadable(f"{name} is not a pmpframe solution. Load a file from Solution.save.")
    if file.read(2) != b"PK":
        raise foreign
    file.seek(0)
    with np.load(file, allow_pickle=False) as archive:
        if sum(entry.file_size for entry in archive.zip.infolist()) > MAX_BYTES:
            raise _Unreadable(
                f"{name} unpacks to over {MAX_BYTES // 2**30} GiB, which is the limit."
            )
        text = str(archive["header"]) if "header" in archive else ""
        if _KIND not in text:
            raise foreign
        if (version := json.loads(text)["format"]) > FORMAT:
            raise _Unreadable(
                f"{name} has format {version}, which is newer than this release's {FORMAT}. "
                "Upgrade pmpframe."
            )

        def filled(found: dict[str, Any]) -> Any:
            if "array" not in found:
                return found
            array = archive[found["array"]]
            if list(array.shape) != found.get("shape", list(array.shape)) or array.dtype != float:
                raise ValueError("an array is not the one that was saved")
            return array

        return json.loads(text, object_hook=filled)


def _frozen(fields: dict[str, Any]) -> dict[str, Any]:
    return {
        name: tuple(value) if isinstance(value, list) else value for name, value in fields.items()
    }


def _record(header: dict[str, Any]) -> Record:
    return Record(
        **_frozen(header["solution"]),
        parameters=dict(header["parameters"]),
        parameter_gradient=dict(header["parameter_gradient"]),
        history=tuple(map(_iteration, header["history"])),
        phases=tuple(map(_phase, header["phases"])),
        problem=None,
    )


def _phase(fields: dict[str, Any]) -> PhaseSolution:
    curves = fields.pop("curves")
    path, control = (Curve(curves["mesh"], curves[name]) for name in ("path", "control"))
    parts = {
        "frame": Frame(**_frozen(fields["frame"])),
        "trajectory": Trajectory(path=path, control=control, **_frozen(fields["trajectory"])),
        "controls": _control_set(**fields["controls"]),
        "active": [Active(*each) for each in fields["active"]],
        "closer": _closer(fields["closer"]),
        "roots": Deferred.of(fields["roots"] and Curve(**fields["roots"])),
        "may_chatter": fields["closer"]["relaxed"],
    }
    return PhaseSolution(**_frozen(fields | parts))


def _closer(fields: dict[str, Any]) -> Closer:
    curve = fields["gains"] and Curve(**fields["gains"])
    path, control = Curve(**fields["path"]), Curve(**fields["control"])
    return Closer.known(
        Applied(path, control, *(fields[name] for name in _APPLIED)),
        Gains(curve, [Gap(*gap) for gap in fields["gaps"]]),
        *(fields[name] for name in ("state_errors", "is_global", "lower_bound")),
    )


def _iteration(fields: dict[str, Any]) -> Iteration:
    candidates = [Candidate(t, tuple(a), score, why) for t, a, score, why in fields["candidates"]]
    parts = {"tolerances": Tolerances(**fields["tolerances"]), "candidates": candidates}
    return Iteration(**_frozen(fields | parts))


def _control_set(points: Array | None = None, **parts: Any) -> ControlSet:
    if points is not None:
        return FiniteSet(points)
    box = Box(parts["lower"], parts["upper"]) if parts["lower"].size else NO_CONTROLS
    if "centre" not in parts:
        return box
    # The stored centre, rather than a new one, keeps `control(t)` the same to the bit.
    controls = ConvexSet.__new__(ConvexSet)
    controls.__attrs_init__(box, tuple(parts["inequalities"]), parts["radius"], parts["centre"])
    return controls
