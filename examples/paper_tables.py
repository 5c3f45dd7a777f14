"""The paper's summary and efficiency tables, each row above its published figures."""

from pmpframe import gallery, tables

SUMMARY = ("J_h", "N", "M", "delta", "eta_time", "eta_PA", "eta_delta")
EFFICIENCY = ("C_unif", "C_adapt", "R_raw", "c")
PUBLISHED = {
    "hypersensitive": [
        (2.27475, 307, 30, 3.13e-4, 1.31e-4, 5.09e-3, 3.85e-3),
        (51.0, 4.39, 11.6, 0.76),
    ],
    "nonsmooth": [
        (4.4713e-5, 275, 3, 7.63e-8, 2.56e-9, 0.0, 4.60e-8),
        (4.92e-4, 8.78e-5, 5.60, 0.79),
    ],
    "singular": [(4.42e-14, 2122, "-", "-", 3.90e-6, "-", "-"), (49.7, 4.81e-3, 1.03e4, 0.11)],
    "attitude": [
        (0.24137, 328, 15, 1.53e-5, 3.91e-7, 4.06e-6, 5.22e-6),
        (3.25e-2, 2.20e-2, 1.48, 0.10),
    ],
    "lqr": [(1.122937, 102, 10, 4.69e-3, 1.20e-4, 2.32e-3, 2.70e-3), ("-", "-", "-", 0.78)],
}

summary, efficiency = [], []
for name, (published_summary, published_efficiency) in PUBLISHED.items():
    entry = gallery.get(name)
    # The paper's first three tables come from the one-action policy.
    one_action = name in ("hypersensitive", "nonsmooth", "singular")
    builder = entry.paper.builder.refinement("sequential" if one_action else "overload-ratio")
    solution = builder.build().solve(
        entry.problem,
        tolerances=entry.paper.tolerances,
        max_iterations=18 if name == "singular" else 100,
        throw=False,
    )
    if name == "singular":
        terminal = entry.problem.terminal_cost(solution.state(solution.horizon), solution.horizon)
    last, gain = solution.history[-1], tables.efficiency(solution).rows[-1]
    own = (
        last.discrete_value,
        last.intervals,
        last.planes,
        last.delta,
        last.eta_time,
        last.eta_bundle,
        last.eta_smoothing,
    )
    for label, row, gains in (
        (name, own, [gain[key] for key in EFFICIENCY]),
        ("  paper", published_summary, published_efficiency),
    ):
        summary.append(
            {"run": label, **dict(zip(SUMMARY, row, strict=True)), "J_h": f"{row[0]:.6g}"}
        )
        efficiency.append(
            {
                "run": label,
                **dict(zip(EFFICIENCY, gains, strict=True)),
                "R_c": "-" if gains[2] == "-" else gains[2] * gains[3],
            }
        )
    print(name, {row["branch"]: row["count"] for row in tables.branches(solution).rows})

print(f"\n{tables.Table(summary)}\n\n{tables.Table(efficiency)}")
print(
    f"""
Why the rows differ:
- J_h. Ours is the smoothed problem's value. The paper's puts the hard minimiser into the cost.
  For the singular run its figure is the terminal cost alone; ours is {terminal:.3g} too.
- N, eta_PA, eta_delta and c with a bundle. The paper does not give its first planes or say how it
  breaks ties, so the planes differ, and the density with them. The counts of each branch agree.
- M for the nonsmooth run. The paper carries three planes that this mode never uses.
- Attitude. The paper leaves out its data, so ours is another problem."""
)
