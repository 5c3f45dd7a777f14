"""Build the kernels. Where that fails, as without a C compiler, their NumPy twins run instead."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext

JOBS = min(os.cpu_count() or 1, 8)
LIBRARY = Path("pmpframe/_library/c")
# No flag may ask for instructions that a wheel's user may lack, or reorder the arithmetic.
FLAGS = ["-O2", "-ftree-vectorize", "-g0", "-fno-math-errno", "-ffp-contract=off"]
# The library asks the processor, so it may fuse products with sums. Unrolling gains it a tenth.
LIBRARY_FLAGS = ["-O3", "-g0", "-fno-math-errno", "-ffp-contract=fast"]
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
        self.compiler.compile = partial(side_by_side, self.compiler.compile)
        if self.compiler.compiler_type != "msvc":
            for extension in self.extensions:
                is_library = len(extension.sources) > 1
                extension.extra_compile_args = LIBRARY_FLAGS if is_library else FLAGS
        super().build_extensions()


def side_by_side(compile_all, sources, **options):
    """The objects of one extension. Setuptools would take the library's widths one by one."""
    with ThreadPoolExecutor(JOBS) as pool:
        return list(pool.map(lambda source: compile_all([source], **options)[0], sources))


def library_files(pattern, path):
    """Those that belong to the extension of this .pyx file: only the binding has any."""
    found = sorted(LIBRARY.glob(pattern)) if path.parent == LIBRARY.parent else []
    return [each.as_posix() for each in found]


def extensions():
    """One for each .pyx file, under the name that its place gives it."""
    found = [
        Extension(
            ".".join(path.with_suffix("").parts).removeprefix("plugins."),
            [path.as_posix(), *library_files("*.c", path)],
            depends=library_files("*.h", path),
            include_dirs=[np.get_include(), LIBRARY.as_posix()],
            define_macros=MACROS,
        )
        for folder in ("pmpframe", "plugins")
        for path in sorted(Path(folder).rglob("*.pyx"))
    ]
    found = cythonize(
        found,
        nthreads=JOBS,
        include_path=[(LIBRARY.parent / "cython").as_posix()],
        build_dir="build",
        compiler_directives=DIRECTIVES,
    )
    for extension in found:
        extension.optional = True
    # The library takes longest, so the kernels are compiled beside it.
    return sorted(found, key=lambda extension: -len(extension.sources))


def packages():
    """Both packages, with all that lies under them."""
    return find_packages(include=["pmpframe", "pmpframe.*"]) + find_packages("plugins")


if __name__ == "__main__":  # Cython's workers may import this file.
    setup(packages=packages(), ext_modules=extensions(), cmdclass={"build_ext": Build})
