"""Long series of held prices, a neural network and a sparse heat equation, from no guess."""

import resource
import sys
import time

import timing

# isort: split
from batteries import battery, linear_programme, prices
from large_models import heat, heat_value, network

import pmpframe as pmp

SEEDS, ROUNDS, MOST_GROWTH = (1, 2, 3), 2, 12


def megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measured(problem):
    """In a process of its own: the value, the seconds, and the peak memory before and after."""

    def work():
        before, start = megabytes(), time.perf_counter()
        value = pmp.solve(problem).value
        return value, time.perf_counter() - start, before, megabytes()

    return timing.isolated(work, 300)


def main():
    pmp.solve(battery(prices(24)))  # So that no import counts.
    totals = {}
    print("hours seed   error  seconds  solve MB  process MB")
    for seed in SEEDS:
        # In turns, so that a busy spell of the machine slows all sizes.
        series = [prices(hours, seed) for hours in (168, 876, 8760)]
        rounds = [[measured(battery(each)) for each in series] for _ in range(ROUNDS)]
        for hourly, runs in zip(series, zip(*rounds, strict=True), strict=True):
            value, seconds, before, after = min(runs, key=lambda run: run[1])
            error = abs(value / timing.isolated(lambda h=hourly: linear_programme(h), 60) - 1)
            sizes = f"{after - before:9.0f} {after:11.0f}"
            print(f"{len(hourly):5} {seed:4} {error:7.0e} {seconds:8.2f} {sizes}")
            totals.setdefault(len(hourly), []).append((seconds, after - before))
    short, long = (map(sum, zip(*totals[hours], strict=True)) for hours in (876, 8760))
    growths = [after / before for before, after in zip(short, long, strict=True)]
    print("From 876 hours to 8,760, time grows {:.1f} times and memory {:.1f}.\n".format(*growths))

    for name, problem in {
        "network, 2 states": network(2, 1),
        "network, 4 states": network(4, 2),
        "heat, 100 states": heat(),
        "heat, bounded control": heat(limit=0.2),
    }.items():
        value, seconds, *_ = measured(problem)
        print(f"{name:22} {value:.9f} {seconds:6.2f} s")
    print(f"{'heat, by Riccati':22} {heat_value():.9f}")
    return max(growths) > MOST_GROWTH


if __name__ == "__main__":
    sys.exit(main())
