"""Compile the C library as strict C99 with warnings as errors, and see that it needs only libm.

That is done for every width of vector and as the scalar build, by GCC and Clang if both are here.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path

SOURCES = sorted((Path(__file__).resolve().parents[1] / "pmpframe/_library/c").glob("*.c"))
FLAGS = "-std=c99 -O1 -Wall -Wextra -pedantic -Wvla -Werror -fPIC -shared -fno-stack-protector"
# What a compiler may call even where there is no C library.
ALLOWED = {"memcpy", "memmove", "memset", "memcmp", "bcmp"}


def complaints(compiler: str, macro: str) -> str:
    """What is wrong with one build."""
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder) / "library.so"
        command = [compiler, *FLAGS.split(), *macro.split(), *SOURCES, "-o", built, "-lm"]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode:
            return f"{compiler} {macro}\n{done.stderr}"
        others = symbols(built, "--undefined-only") - ALLOWED - symbols(libm(), "--defined-only")
    return f"{compiler} {macro} calls {', '.join(sorted(others))}\n" if others else ""


def libm() -> str:
    """Its shared object."""
    return subprocess.check_output(["cc", "-print-file-name=libm.so.6"], text=True).strip()


def symbols(path: str | Path, which: str) -> set[str]:
    """Their names, without the weak references that every shared object has."""
    lines = subprocess.check_output(["nm", "--dynamic", which, path], text=True).splitlines()
    return {line.split()[-1].partition("@")[0] for line in lines if line.split()[-2] != "w"}


if __name__ == "__main__":
    compilers = list(filter(shutil.which, ("gcc", "clang")))
    if not compilers:
        sys.exit("Checking the C library needs gcc or clang.")
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        builds = zip(*product(compilers, ("", "-DPMP_SCALAR")), strict=True)
        found = "".join(pool.map(complaints, *builds))
    print(found or f"The C library is clean under {' and '.join(compilers)}.")
    sys.exit(bool(found))
