"""Bring the header of a saved solution from an older format to the present one."""

from __future__ import annotations

from typing import Any

import numpy as np

Header = dict[str, Any]


def _from_1(old: Header) -> Header:
    """Format 1 had one phase from t = 0, and no multipliers of path constraints or parameters.

    Its last state was the horizon, if there was one more than the user's.
    """
    solution, own, curves = dict(old["solution"]), dict(old["trajectory"]), old["curves"]
    states, unit, multipliers = own.pop("states"), own.pop("time_unit"), solution.pop("multipliers")
    first, stages = curves["path"][0, 0], len(own["stage_times"])
    moved = (
        "relaxed",
        "terminal_violation",
        "path_violation",
        "active_arcs",
        "state_names",
        "control_names",
    )
    phase = {name: solution.pop(name) for name in moved}
    none, free = np.zeros(0), first.size > 2 * states
    phase |= {
        "switching_times": solution.pop("switching_times"),
        "integrals": none,
        "prices": {
            "terminal_constraints": multipliers,
            "terminal_inequalities": none,
            "integrals": none,
            "start_time": np.zeros(1),
            "horizon": np.full(1, np.nan if free else 0.0),
        },
        "forces": {
            "path_constraints": np.full((stages, len(phase["active_arcs"])), np.nan),
            "state_bounds": np.zeros((stages, states)),
            "path_equalities": np.zeros((stages, 0)),
        },
        "constrained": bool(multipliers.size or phase["active_arcs"]),
        "frame": {
            "labels": [f"x[{i}]" for i in range(states)] + ["horizon"] * free,
            "offset": np.zeros(states),
            "start": 0.0,
            "unit": unit,
            "span": float(curves["mesh"][-1]),
        },
        "trajectory": own | {"multipliers": multipliers},
        "curves": curves,
        "controls": old["controls"],
    }
    solution |= {"initial_state_gradient": first[first.size // 2 :][:states], "unknowns": []}
    return {**old, "format": 2, "solution": solution, "parameters": [], "phases": [phase]}


def _from_2(old: Header) -> Header:
    """Format 2 had the control as computed, and no gains, states' errors or states' bounds."""

    def migrated_phase(phase: Header) -> Header:
        phase, curves, frame = dict(phase), phase["curves"], phase["frame"]
        closer = {
            "control": {"mesh": curves["mesh"], "coefficients": curves["control"]},
            "switches": phase.pop("switching_times"),
            "gains": None,
            "gaps": [[-np.inf, np.inf, "older"]],
            "state_errors": np.full(len(frame["labels"]), np.nan),
        }
        active = [
            [f"path_constraints[{i}]", *arc]
            for i, arcs in enumerate(phase["active_arcs"])
            for arc in arcs.tolist()
        ]
        limits = np.outer([-1, 1], np.full(frame["offset"].size, np.inf))
        return phase | {"closer": closer, "active": active, "state_limits": limits}

    return {**old, "format": 3, "phases": list(map(migrated_phase, old["phases"]))}


def _from_3(old: Header) -> Header:
    """Format 3 had only the states of the verdict, and had not checked the control."""

    def migrated_phase(phase: Header) -> Header:
        phase, curves = dict(phase), phase["curves"]
        path = {"mesh": curves["mesh"], "coefficients": curves["path"]}
        added = {"path": path, "relaxed": phase.pop("relaxed"), "shortfall": ""}
        return phase | {"closer": phase["closer"] | added}

    history = [record | {"unmet": [], "step": "composed"} for record in old["history"]]
    return {
        **old,
        "format": 4,
        "phases": list(map(migrated_phase, old["phases"])),
        "history": history,
    }


def _from_4(old: Header) -> Header:
    """Format 4 had no algebraic variables."""
    added = {"algebraic_names": [], "algebraic_limits": np.zeros((2, 0)), "roots": None}
    return {**old, "format": 5, "phases": [phase | added for phase in old["phases"]]}


def _from_5(old: Header) -> Header:
    """Format 5 had no lower bound."""
    added = {"is_global": False, "lower_bound": -np.inf}
    phases = [phase | {"closer": phase["closer"] | added} for phase in old["phases"]]
    return {**old, "format": 6, "phases": phases}


_STEPS = dict(enumerate((_from_1, _from_2, _from_3, _from_4, _from_5), 1))


def migrated(header: Header) -> Header:
    """The same solution in the newest format."""
    while header["format"] in _STEPS:
        header = _STEPS[header["format"]](header)
    return header
