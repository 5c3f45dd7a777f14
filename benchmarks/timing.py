"""What the benchmarks share. Import it before NumPy, so that everything runs on one thread."""

import multiprocessing
import os
import time

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_name] = "1"


def fastest(work, repeats=5, budget=2.0):
    """The least time of a few calls, and the last result. Repeats stop after `budget` seconds."""
    times = []
    while len(times) < repeats and sum(times) < budget:
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def in_turns(works, rounds):
    """The same for each of a dict of `works`. They alternate, since a machine's speed drifts."""
    runs = [{name: fastest(work, 1) for name, work in works.items()} for _ in range(rounds)]
    return {name: (min(run[name][0] for run in runs), runs[-1][name][1]) for name in works}


def isolated(work, seconds):
    """Call `work` in a silent child process. None if it crashes or takes longer than `seconds`."""

    def child():
        quiet = os.open(os.devnull, os.O_WRONLY)
        os.dup2(quiet, 1)
        os.dup2(quiet, 2)
        sender.send(work())

    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(seconds) else None
    except EOFError:
        return None
    finally:
        process.kill()
        process.join()
