"""What `scripts/package` writes. test_systemd.py installs the .deb, and test_install.py the wheel."""

import re
import shutil
import subprocess
import zipfile

import pytest

from ipdmark import __version__
from ipdmark._cli import ipdmark
from lab.daemons import BIN


def output(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, check=True, **options).stdout


def test_one_wheel_serves_every_python_from_3_11(packages):
    (wheel,) = packages.glob("*.whl")
    assert re.fullmatch(rf"ipdmark-{__version__}-cp311-abi3-manylinux.*\.whl", wheel.name)
    modules = [name for name in zipfile.ZipFile(wheel).namelist() if name.endswith(".so")]
    assert modules and all(name.endswith(".abi3.so") for name in modules)
    assert (packages / f"ipdmark-{__version__}.tar.gz").exists()


@pytest.mark.skipif(not shutil.which("lintian"), reason="lintian is not installed")
def test_lintian_has_no_warning(packages):
    done = subprocess.run(
        ["lintian", "--fail-on", "error,warning", *packages.glob("*.deb")], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout


def test_every_command_has_a_manual_page_and_completes(packages, tmp_path):
    output("dpkg-deb", "--extract", *packages.glob("*.deb"), tmp_path)
    pages = {page.name.removesuffix(".1.gz") for page in tmp_path.glob("usr/share/man/man1/*")}
    names = *ipdmark.commands, "select-add", "select-list", "select-remove", "embedder", "detector"
    assert pages == {"ipdmark", *(f"ipdmark-{name}" for name in names)}
    script = f"""
        . {tmp_path}/usr/share/bash-completion/completions/ipdmark
        COMP_WORDS=(ipdmark do) COMP_CWORD=1; _ipdmark_completion ipdmark; echo "${{COMPREPLY[@]}}"
    """
    assert output("bash", "-c", script, env={"PATH": f"{BIN}:/usr/bin"}) == "doctor\n"
    shutil.rmtree(tmp_path / "usr")  # large, and pytest would keep it
