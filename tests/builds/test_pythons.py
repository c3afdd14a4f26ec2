"""A wheel that a newer Python builds, on the oldest. Both come from conda-forge."""

import shutil
import subprocess

import pytest

from lab.container import copy_checkout
from tests.builds.building import run_tests
from tests.builds.test_compilers import OF_THE_C

OLDEST = "python=3.11"
NEWER = "python=3.12", "python"  # the first whose None is immortal, and the newest
TOOLS = "hypothesis", "matplotlib", "pytest", "scapy"

pytestmark = pytest.mark.skipif(not shutil.which("micromamba"), reason="micromamba is not installed")


def new_python(folder, wanted):
    channel = "--override-channels", "--channel", "conda-forge"
    subprocess.run(
        ["micromamba", "create", "--quiet", "--yes", "--prefix", folder, *channel, wanted, "pip"], check=True
    )
    return folder / "bin/python"


def pip(python, *arguments):
    subprocess.run([python, "-m", "pip", "--quiet", *arguments], check=True)


@pytest.fixture(scope="module")
def oldest(tmp_path_factory):
    folder = tmp_path_factory.mktemp("oldest")
    python = new_python(folder / "python", OLDEST)
    pip(python, "install", *TOOLS)
    yield python
    shutil.rmtree(folder)  # large, and pytest would keep it


@pytest.mark.parametrize("newer", NEWER)
def test_a_newer_pythons_wheel_runs_on_the_oldest(newer, oldest, tmp_path):
    copy_checkout(source := tmp_path / "source")
    pip(new_python(tmp_path / "python", newer), "wheel", "--no-deps", "--wheel-dir", tmp_path, source)
    for folder in ("python", "source/ipdmark", "source/embedder", "source/detector"):
        shutil.rmtree(tmp_path / folder)
    pip(oldest, "uninstall", "--yes", "ipdmark")
    pip(oldest, "install", *tmp_path.glob("*.whl"))
    tests = [f"tests/unit/test_{name}.py" for name in (*OF_THE_C, "challenge_engines", "read_command")]
    run_tests(source, oldest.parents[1], [*tests, "tests/simulation/test_challenge_reader.py"], python=(oldest,))
