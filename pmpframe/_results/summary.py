"""A solution in a few lines, as text or as a notebook's table."""

from collections.abc import Iterable

import numpy as np

from .._base.arguments import Array
from .record import Record

# Longer lists show only their ends.
_MOST_SHOWN = 8


def as_text(record: Record) -> str:
    """What `print` shows."""
    lines = _lines(record).items()
    return "\n".join(f"{name:<12}" + text.replace("\n", "\n" + " " * 12) for name, text in lines)


def as_html(record: Record) -> str:
    """The same for a notebook. Its classes keep MathJax from typesetting a name."""
    import html  # Only notebooks need its table of entities.

    cell = '<{0} style="text-align: left; white-space: pre-line">{1}</{0}>'.format
    rows = (
        f"<tr>{cell('th', name)}{cell('td', html.escape(text))}</tr>"
        for name, text in _lines(record).items()
    )
    return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(rows)}</table>'


def _lines(record: Record) -> dict[str, str]:
    verdict = "converged" if record.converged else f"NOT converged ({record.status})"
    notes = [f"mode {record.mode}", f"second order: {record.second_order}"]
    notes += ["global, since the problem is convex"] * record.phases[0].closer.is_global()
    notes += ["relaxed: the control chatters"] * record.relaxed
    lines = {"verdict": f"{verdict}; {'; '.join(notes)}"}
    if not record.converged:
        lines["why"] = record.message
    lines["value"] = f"{record.value:.12g} ± {record.error_estimate:.1e}"
    if 0 < record.error_estimate < np.inf:
        shares = {name: part / record.error_estimate for name, part in record.errors.items()}
        lines["error from"] = ", ".join(f"{name} {part:.0%}" for name, part in shares.items())
    if record.converged and not np.isnan(errors := record.state_error_estimate).any():
        lines["state error"] = _text(errors, digits=2)
    if shortfall := record.phases[0].closer.applied().shortfall:
        lines["control"] = f"under the model it {shortfall}"
    if record.switching_times.size:
        lines["switches"] = f"{record.switching_times.size}, at {_text(record.switching_times)}"
    if any(phase.constrained for phase in record.phases):
        lines["constraints"] = f"met to {max(record.terminal_violation, record.path_violation):.1e}"
    if active := _active(record):
        lines["active"] = "\n".join(_cut(active))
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
    kinds = ", ".join(sorted({each.step for each in record.history}))
    lines["time"] = (
        f"{record.seconds:.3f} s, {len(record.history)} iterations, {steps} Newton steps"
    ) + (f" ({kinds})" if kinds else "")
    return lines


def _active(record: Record) -> list[str]:
    """A line for each constraint that holds the solution back, with when it does."""
    arcs: dict[str, list[str]] = {}
    for each in (each for phase in record.phases for each in phase.active):
        times = arcs.setdefault(each.name, [])
        times += [f"{each.start:.4g} to {each.end:.4g}"] if each.start < each.end else []
    return [
        f"{name}, for t = {', '.join(_cut(times))}" if times else name
        for name, times in arcs.items()
    ]


def _cut(entries: Iterable[str]) -> list[str]:
    found = list(entries)
    if len(found) > _MOST_SHOWN:
        found[_MOST_SHOWN // 2 : -_MOST_SHOWN // 2] = ["..."]
    return found


def _text(value: Array, digits: int = 6) -> str:
    numbers = _cut(f"{number:.{digits}g}" for number in np.ravel(value))
    return f"[{', '.join(numbers)}]" if np.ndim(value) else numbers[0]
