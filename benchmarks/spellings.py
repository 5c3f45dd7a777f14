"""The time of a whole solve for each way to write a model, over that of its twin in NumPy."""

import statistics
import sys
import warnings

import timing

# isort: split
from spelled import TERMS, problem

import pmpframe as pmp
from pmpframe._calculus.traced import remembered

TARGET, ROUNDS = 1.5, 15


def seconds(stated):
    remembered.cache_clear()  # So that compiling counts.
    return timing.fastest(lambda: pmp.solve(stated), repeats=1)[0]


def main():
    warnings.simplefilter("error", pmp.TracingWarning)
    ratios = {}
    print(f"{'spelling':28} {'ms':>7} {'twin':>7} {'ratio':>6}")
    for name, terms in TERMS.items():
        both = list(map(problem, terms))
        # In turns, so that a busy spell of the machine slows both.
        pairs = [list(map(seconds, both)) for _ in range(ROUNDS)]
        own, twin = map(statistics.median, zip(*pairs, strict=True))
        ratios[name] = statistics.median(own / twin for own, twin in pairs)
        print(f"{name:28} {1e3 * own:7.1f} {1e3 * twin:7.1f} {ratios[name]:6.2f}")
    worst = max(ratios, key=ratios.get)
    print(f"\nOf {len(ratios)}, the worst is {worst}: {ratios[worst]:.2f} (target {TARGET}).")
    return ratios[worst] > TARGET


if __name__ == "__main__":
    sys.exit(main())
