"""A solution in a few lines of text."""

import numpy as np

from .._base.arguments import Array
from .record import Record

# Longer lists show only their ends.
_MOST_SHOWN = 8


def summary(record: Record) -> str:
    """What `print` shows."""
    verdict = "converged" if record.converged else f"NOT converged ({record.status})"
    notes = [f"mode {record.mode}", f"second order: {record.second_order}"]
    notes += ["relaxed: the control chatters"] * record.relaxed
    lines = {"verdict": f"{verdict}; {'; '.join(notes)}"}
    if not record.converged:
        lines["why"] = record.message
    lines["value"] = f"{record.value:.12g} ± {record.error_estimate:.1e}"
    if 0 < record.error_estimate < np.inf:
        shares = {name: part / record.error_estimate for name, part in record.errors.items()}
        lines["error from"] = ", ".join(f"{name} {part:.0%}" for name, part in shares.items())
    if any(phase.constrained for phase in record.phases):
        lines["constraints"] = f"met to {max(record.terminal_violation, record.path_violation):.1e}"
    if record.unknowns:
        values = {"initial_state": record.state(record.start_time), **record.parameters}
        lines["chosen"] = ", ".join(f"{name} = {_text(values[name])}" for name in record.unknowns)
    if record.integrals.size:
        lines["integrals"] = _text(record.integrals)
    if record.start_time or len(record.phases) > 1:
        ends = np.array([phase.final_time for phase in record.phases])
        lines["times"] = f"start {record.start_time:.8g}, " + (
            f"phases end at {_text(ends)}" if ends.size > 1 else f"end {ends[0]:.8g}"
        )
    owns = [phase.trajectory for phase in record.phases]
    sizes = [f"horizon {record.horizon:.8g}", f"{len(record.mesh) - 1} intervals"]
    if planes := sum(len(own.bundle) for own in owns if own.bundle is not None):
        sizes.append(f"{planes} planes")
    lines["sizes"] = ", ".join([*sizes, f"delta {owns[0].delta:.1e}"])
    steps = sum(each.newton_steps for each in record.history)
    lines["time"] = (
        f"{record.seconds:.3f} s, {len(record.history)} iterations, {steps} Newton steps"
    )
    return "\n".join(f"{name:<12}{text}" for name, text in lines.items())


def _text(value: Array) -> str:
    numbers = [f"{number:.6g}" for number in np.ravel(value)]
    if len(numbers) > _MOST_SHOWN:
        numbers[_MOST_SHOWN // 2 : -_MOST_SHOWN // 2] = ["..."]
    return f"[{', '.join(numbers)}]" if np.ndim(value) else numbers[0]
