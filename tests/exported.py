"""Build an exported controller with a small program round it, and replay steps through that."""

import subprocess

import numpy as np

STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
SANITIZED = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]

# Each line of its input has t, whether there are parameters, x, and the parameters.
PROGRAM = r"""
#include <stdio.h>
#include "plant.h"

static plant_controller c;

int main(void)
{
    double line[2 + PLANT_STATES + PLANT_PARAMETERS + 1], a[PLANT_CONTROLS];
    plant_init(&c);
    for (;;) {
        for (int i = 0; i < 2 + PLANT_STATES + PLANT_PARAMETERS; i++)
            if (scanf("%lf", line + i) != 1)
                return 0;
        const double *parameters = line[1] ? line + 2 + PLANT_STATES : NULL;
        printf("%d", plant_step(&c, line + 2, line[0], parameters, a));
        for (int i = 0; i < PLANT_CONTROLS; i++) printf(" %.17g", a[i]);
        printf("\n");
    }
}
"""


def built(folder, flags=("-O1",), compiler="cc"):
    """The program for the controller `plant` in this folder."""
    (folder / "main.c").write_text(PROGRAM)
    command = [compiler, *STRICT, *flags, "main.c", "plant.c", "-o", "main", "-lm"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return folder / "main"


def replayed(command, steps):
    """The statuses and the controls for these steps, each (x, t, parameters) and flat."""
    lines = (" ".join(map(str, [t, int(len(own) > 0), *x, *own])) for x, t, own in steps)
    done = subprocess.run(
        command, input="\n".join(lines), capture_output=True, text=True, timeout=600
    )
    assert (done.returncode, done.stderr) == (0, "")
    found = np.array([line.split() for line in done.stdout.splitlines()], dtype=float)
    return found[:, 0].astype(int), found[:, 1:]
