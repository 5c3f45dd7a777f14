"""Test the C library, the kernels and the gallery under the address and undefined sanitizers.

They index plain pointers, so the sanitizer is their bounds check. The library is built so that
this processor can run every width of vector.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from extremes import ROOT, copy_of_project

FLAGS = "-fsanitize=address,undefined,bounds -fno-sanitize-recover=all -fno-omit-frame-pointer"
NAMES = ("compiled_step", "kernels", "gallery", "realtime")

with tempfile.TemporaryDirectory() as folder:
    built = Path(folder) / "built"
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", built]
    flags = os.environ | {"CFLAGS": f"{FLAGS} -DPMP_ANY_PROCESSOR", "LDFLAGS": FLAGS}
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
    check = "from pmpframe._library import binding as b; print('Testing', b.__file__, b.widths())"
    subprocess.run([sys.executable, "-c", check], cwd=folder, env=environment, check=True)
    tests = [ROOT / "tests" / f"test_{name}.py" for name in NAMES]
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "--capture=sys",
        "-k",
        "compiled_step or kernels or not slow",
        *tests,
    ]
    sys.exit(subprocess.run(command, cwd=folder, env=environment).returncode)
