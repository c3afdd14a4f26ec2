"""The folder of Python libraries in the .deb: ipdmark, and all that it needs."""

import shutil
import sys
import tempfile
from importlib.metadata import distributions
from pathlib import Path

from .tools import python

_OF_DEBIAN_13 = 13
# The minor versions that the folder serves. With Debian 13's, a package from Debian 12 outlasts the system's upgrade.
PYTHONS = sorted({sys.version_info.minor, max(sys.version_info.minor, _OF_DEBIAN_13)})
_UNUSED = (  # of what pip installs
    *("bin", "**/tests", "**/*.pyi", "**/*.a", "**/*.h"),
    *("numpy/f2py", "numpy/distutils", "numpy/random/_examples", "numpy/_core/_simd.*"),
    *(f"numpy/_core/_{name}_tests.*" for name in ("operand_flag", "rational", "struct_ufunc", "umath")),
    "*/direct_url.json",  # which names the build's temporary folder
)


def _pip(folder: Path | str, *arguments: str | Path) -> None:
    python("pip", "install", "--target", folder, "--only-binary", ":all:", "--no-compile", *arguments)


def _add_extensions(folder: Path, minor: int) -> None:
    """Those of the same releases for another Python. Their files' names say which, so they can lie side by side."""
    compiled = [
        f"{each.name}=={each.version}"
        for each in distributions(path=[str(folder)])
        if any(".cpython-" in file.name for file in each.files or [])
    ]
    with tempfile.TemporaryDirectory(prefix="ipdmark-package-") as other:
        _pip(other, "--no-deps", "--python-version", f"3.{minor}", *compiled)
        for file in Path(other).rglob("*.so*"):
            if not (place := folder / file.relative_to(other)).exists():
                place.parent.mkdir(parents=True, exist_ok=True)
                shutil.move(file, place)


def install(wheel: Path, folder: Path) -> None:
    _pip(folder, wheel)
    for minor in PYTHONS[1:]:
        _add_extensions(folder, minor)
    for unused in [path for pattern in _UNUSED for path in folder.glob(pattern)]:
        if unused.is_dir():
            shutil.rmtree(unused)
        else:
            unused.unlink(missing_ok=True)
    for file in filter(Path.is_file, folder.rglob("*")):
        file.chmod(0o644)
    for module in folder.rglob("*.py"):
        if (text := module.read_bytes()).startswith(b"#!"):  # none is a program here, and Debian has no `python`
            module.write_bytes(b"#" + text[text.index(b"\n") :])
