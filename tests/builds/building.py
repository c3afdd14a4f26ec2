"""Builds the project with other compilers or flags, and runs some of its tests on that build."""

import compileall
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
PYTEST_ON_A_BUILD = """
import sys, pytest
from ipdmark.embedder import _loop
assert {built!r} in _loop.__file__, "the installed extensions were loaded instead"
sys.exit(pytest.main())
"""


def build(folder, **variables):
    """Gives a copy of the tree that has no source of the product, and the folder of the build."""
    source, built = folder / "source", folder / "built"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "*.so", "build", "dist", "*.egg-info"))
    command = [sys.executable, "setup.py", "-q", "build", "--build-lib", built]
    subprocess.run(command, cwd=source, env=os.environ | variables, check=True)
    compileall.compile_dir(built, quiet=1)  # or each command that a test runs may compile them anew
    for package in ("ipdmark", "embedder", "detector"):
        shutil.rmtree(source / package)
    return source, built


def run_tests(source, built, arguments, python=(sys.executable,), **variables):
    program = PYTEST_ON_A_BUILD.format(built=str(built))
    command = [*python, "-c", program, "-qx", "--capture=sys", "-p", "no:xdist", *arguments]
    environment = os.environ | {"PYTHONPATH": str(built)} | variables
    done = subprocess.run(command, cwd=source, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
