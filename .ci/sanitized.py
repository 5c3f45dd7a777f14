"""Run the kernels' tests and the gallery under GCC's address and undefined-behaviour sanitizers.

Kernels index plain pointers, so the sanitizer is their bounds check. Cython's own stay on.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from extremes import ROOT, copy_of_project

FLAGS = "-fsanitize=address,undefined,bounds -fno-sanitize-recover=all -fno-omit-frame-pointer"

with tempfile.TemporaryDirectory() as folder:
    built = Path(folder) / "built"
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", built]
    flags = os.environ | {"CFLAGS": FLAGS, "LDFLAGS": FLAGS}
    subprocess.run([*install, copy_of_project(Path(folder))], env=flags, check=True)
    # The sanitizer must find C++'s exceptions, which CasADi throws.
    runtime = (
        subprocess.check_output(["gcc", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    )
    environment = os.environ | {
        "PYTHONPATH": str(built),
        "PYTHONMALLOC": "malloc",
        "LD_PRELOAD": " ".join(runtime),
        "ASAN_OPTIONS": "detect_leaks=0",
    }
    check = "import pmpframe._base._curve as built; print('Testing', built.__file__)"
    subprocess.run([sys.executable, "-c", check], cwd=folder, env=environment, check=True)
    tests = [ROOT / "tests" / f"test_{name}.py" for name in ("kernels", "gallery")]
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "--capture=sys",
        "-k",
        "kernels or not slow",
        *tests,
    ]
    sys.exit(subprocess.run(command, cwd=folder, env=environment).returncode)
