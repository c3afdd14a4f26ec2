"""The C under clang, and on a system that it cannot serve."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.builds.building import ROOT, build, run_tests

OF_THE_C = "engines", "ladder", "turns", "rules", "ring", "headers", "copies", "outline", "format", "matcher"
OF_THE_C += ("challenge_format",)
EVERY_TEST = "tests/unit", "tests/simulation", "--ignore=tests/unit/test_citations.py"  # a build has no source to cite


@pytest.mark.skipif(not shutil.which("clang"), reason="clang is not installed")
def test_clang_builds_it_with_no_warning(tmp_path):
    source, built = build(tmp_path, CC="clang", LDSHARED="clang -shared", CFLAGS="-Werror")
    assert all(b"clang version" in module.read_bytes() for module in built.rglob("*.so"))
    some = [f"tests/unit/test_{name}.py" for name in OF_THE_C]
    run_tests(source, built, EVERY_TEST if os.environ.get("IPDMARK_ALL_BUILDS") else some)


def test_a_32_bit_python_is_refused_in_one_line():
    program = "import runpy, sys; sys.maxsize = 2**31 - 1; runpy.run_path('setup.py')"
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 1 and done.stderr.startswith("ipdmark needs 64-bit Linux")
