"""Maps the folders to packages, and builds each C file that has a .pyi stub beside it as an extension."""

import os
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

FOLDERS = {
    "ipdmark": "ipdmark",
    "ipdmark.embedder": "embedder",
    "ipdmark.detector": "detector",
    "ipdmark._configs": "configs",
    "ipdmark._systemd": "systemd",
}
FLAGS = ["-std=gnu11", "-O3", "-Wall", "-Wextra", "-fopenmp-simd", "-fno-math-errno", "-Iipdmark/_c"]
FLAGS += ["-Werror=implicit-function-declaration"]  # which is what a function outside the stable ABI of 3.11 gets


class BuildExtensions(build_ext):
    def get_ext_filename(self, fullname: str) -> str:
        """Python 3.15 would put the platform in the name, where older ones do not look."""
        return fullname.replace(".", os.sep) + ".abi3.so"


def dotted(package: str, path: Path) -> str:
    """The name under which a file or folder of the package is imported."""
    return ".".join([package, *path.with_suffix("").parts[1:]])


def found(pattern: str) -> list[tuple[str, Path]]:
    """The files that match in any of the folders, each with its folder's package."""
    return [(package, path) for package, top in FOLDERS.items() for path in sorted(Path(top).rglob(pattern))]


if sys.maxsize < 2**63 - 1 or sys.platform != "linux":
    sys.exit("ipdmark needs 64-bit Linux and a 64-bit Python, such as on amd64 or arm64")

setup(
    package_dir=FOLDERS,
    packages=sorted({*FOLDERS, *(dotted(package, path.parent) for package, path in found("*/__init__.py"))}),
    package_data={
        "": ["py.typed", "*.pyi"],
        "ipdmark._configs": ["*"],
        "ipdmark._systemd": ["*"],
    },
    include_package_data=False,
    cmdclass={"build_ext": BuildExtensions},
    options={"bdist_wheel": {"py_limited_api": "cp311"}, "build_ext": {"parallel": os.cpu_count()}},
    ext_modules=[
        Extension(
            dotted(package, stub),
            [str(stub.with_suffix(".c"))],
            depends=[str(header) for _, header in found("*.h")],
            extra_compile_args=FLAGS,
            libraries=["m"],
            extra_link_args=["-Wl,--no-as-needed"],  # so that each names libc, as Debian asks
            py_limited_api=True,
        )
        for package, stub in found("*.pyi")
    ],
)
