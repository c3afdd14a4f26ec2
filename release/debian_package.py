"""The .deb. Debian 12's numpy, pydantic and click are too old, so it holds its libraries in a folder of its own."""

import email.utils
import gzip
import hashlib
import os
import platform
from importlib.metadata import distributions
from itertools import pairwise
from pathlib import Path
from string import Template

from ipdmark import __version__

from . import libraries, manuals
from .tools import ROOT, run

_FILES = Path(__file__).parent / "debian"
_LIBRARIES = "usr/lib/ipdmark"
_DOCS = "usr/share/doc/ipdmark"
_ROTATION = "etc/logrotate.d/ipdmark"
_SCRIPTS = "preinst", "postinst", "prerm", "postrm"
_MAINTAINER = "ipdmark developers <ipdmark@example.org>"  # unless DEB_MAINTAINER names the one who builds it
_ENTRY_POINTS = {"ipdmark": "ipdmark", "ipdmark-embedder": "ipdmark.embedder", "ipdmark-detector": "ipdmark.detector"}


def _one_of(minors: list[int]) -> str:
    """A dependency on any of these versions of Python 3, and on none in between."""
    gaps = (f"python3 (<< 3.{older + 1}) | python3 (>= 3.{newer}~)" for older, newer in pairwise(minors))
    return ", ".join([f"python3 (>= 3.{minors[0]}~)", *gaps, f"python3 (<< 3.{minors[-1] + 1})"])


class _Tree:
    """The files of the package, as they will be installed."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._values = {
            "version": __version__,
            "architecture": run("dpkg", "--print-architecture").strip(),
            "maintainer": os.environ.get("DEB_MAINTAINER", _MAINTAINER),
            "pythons": _one_of(libraries.PYTHONS),
            "glibc": platform.libc_ver()[1],  # pip has chosen the libraries for this one
            "date": email.utils.formatdate(),
        }
        self.name = "ipdmark_{version}_{architecture}.deb".format(**self._values)

    def put(self, path: str, content: str | bytes, mode: int = 0o644) -> None:
        data = content.encode() if isinstance(content, str) else content
        (file := self.root / path).parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(gzip.compress(data, mtime=0) if path.endswith(".gz") else data)
        file.chmod(mode)

    def filled(self, name: str, **more: str) -> str:
        return Template((_FILES / name).read_text()).substitute(self._values | more)

    def files(self) -> list[Path]:
        return sorted(path for path in self.root.rglob("*") if path.is_file())


def _add_programs(tree: _Tree, wheel: Path) -> None:
    libraries.install(wheel, tree.root / _LIBRARIES)
    for program, package in _ENTRY_POINTS.items():
        tree.put(f"usr/bin/{program}", tree.filled("launcher", libraries=f"/{_LIBRARIES}", package=package), 0o755)
    for unit in ROOT.glob("systemd/*.service"):
        tree.put(f"usr/lib/systemd/system/{unit.name}", unit.read_text())
    tree.put(_ROTATION, (ROOT / "configs/logrotate.conf").read_text())


def _add_documents(tree: _Tree) -> None:
    for path, text in manuals.pages():
        tree.put(f"usr/share/{path}.gz", text)
    for path, text in manuals.completions():
        tree.put(f"usr/share/{path}", text)
    for file in (ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("docs/images/*")):
        tree.put(f"{_DOCS}/{file.relative_to(ROOT)}", file.read_bytes())
    tree.put(f"{_DOCS}/NEWS.gz", (ROOT / "CHANGELOG.md").read_text())
    tree.put(f"{_DOCS}/changelog.gz", tree.filled("changelog"))
    bundled = sorted(f"  {each.name} {each.version}" for each in distributions(path=[str(tree.root / _LIBRARIES)]))
    listed = "\n".join(line for line in bundled if not line.startswith("  ipdmark "))
    tree.put(f"{_DOCS}/copyright", tree.filled("copyright", licence=(ROOT / "LICENSE").read_text(), bundled=listed))
    tree.put("usr/share/lintian/overrides/ipdmark", (_FILES / "lintian-overrides").read_text())


def _add_control(tree: _Tree) -> None:
    files = tree.files()
    sums = (f"{hashlib.md5(file.read_bytes()).hexdigest()}  {file.relative_to(tree.root)}\n" for file in files)
    tree.put("DEBIAN/md5sums", "".join(line for line in sums if "  etc/" not in line))  # dpkg sums conffiles
    kibibytes = sum(file.stat().st_size for file in files) // 1024
    tree.put("DEBIAN/control", tree.filled("control", size=str(kibibytes)))
    tree.put("DEBIAN/conffiles", f"/{_ROTATION}\n")
    tree.put("DEBIAN/triggers", (_FILES / "triggers").read_text())
    for script in _SCRIPTS:
        tree.put(f"DEBIAN/{script}", (_FILES / script).read_text(), 0o755)


def build(wheel: Path, work: Path) -> Path:
    tree = _Tree(work / "tree")
    _add_programs(tree, wheel)
    _add_documents(tree)
    _add_control(tree)
    for folder, _, _ in os.walk(tree.root):
        os.chmod(folder, 0o755)
    run("dpkg-deb", "--root-owner-group", "-Zxz", "-z2", "--build", tree.root, work / tree.name)
    return work / tree.name
