"""Build the kernels. Where that fails, as without a C compiler, their NumPy twins run instead."""

import os
from pathlib import Path

import numpy as np
from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext

JOBS = min(os.cpu_count() or 1, 8)
# No flag may change a result, or ask for instructions that a wheel's user may lack.
FLAGS = ["-O3", "-g0", "-fno-math-errno", "-ffp-contract=off"]
MACROS = [
    ("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION"),
    ("NPY_TARGET_VERSION", "NPY_2_0_API_VERSION"),
]
DIRECTIVES = {"language_level": 3, "cdivision": True, "binding": False, "auto_pickle": False}


class Build(build_ext):
    """Compiles side by side, with the flags that GCC and Clang know."""

    def build_extensions(self):
        """See `build_ext`."""
        self.parallel = JOBS
        if self.compiler.compiler_type != "msvc":
            for extension in self.extensions:
                extension.extra_compile_args = FLAGS
        super().build_extensions()


def extensions():
    """One for each .pyx file, under the name that its place gives it."""
    found = [
        Extension(
            ".".join(path.with_suffix("").parts).removeprefix("plugins."),
            [path.as_posix()],
            include_dirs=[np.get_include()],
            define_macros=MACROS,
        )
        for folder in ("pmpframe", "plugins")
        for path in sorted(Path(folder).rglob("*.pyx"))
    ]
    found = cythonize(
        found,
        nthreads=JOBS,
        include_path=["include"],
        build_dir="build",
        compiler_directives=DIRECTIVES,
    )
    for extension in found:
        extension.optional = True
    return found


def packages():
    """Both packages, with all that lies under them."""
    return find_packages(include=["pmpframe", "pmpframe.*"]) + find_packages("plugins")


if __name__ == "__main__":  # Cython's workers may import this file.
    setup(packages=packages(), ext_modules=extensions(), cmdclass={"build_ext": Build})
