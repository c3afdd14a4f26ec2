"""Builds every extension with AddressSanitizer and UBSan, and runs the tests of their logic again."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent.parent
TESTS = [
    "unit/test_engines.py",
    "unit/test_ladder.py",
    "unit/test_turns.py",
    "unit/test_rules.py",
    "unit/test_ring.py",
    "simulation/test_decoder.py",
    "simulation/test_paths.py",
    "unit/test_reader.py",
    "unit/test_outline.py",
    "unit/test_copies.py",
    "simulation/test_advice.py",
]


def test_the_extensions_are_clean(tmp_path):
    source, built = tmp_path / "source", tmp_path / "built"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "*.so", "build", "*.egg-info", "docs"))
    (source / "README.md").touch()
    flags = {"CFLAGS": "-Werror -fsanitize=address,undefined -fno-sanitize-recover=all"}
    subprocess.run(
        [sys.executable, "setup.py", "-q", "build", "--build-lib", built],
        cwd=source,
        env=os.environ | flags,
        check=True,
    )
    for package in ("ipdmark", "embedder", "detector"):
        shutil.rmtree(source / package)
    assert all(b"__asan_report" in module.read_bytes() for module in built.rglob("*.so"))

    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    variables = {
        "LD_PRELOAD": runtime,
        "ASAN_OPTIONS": "detect_leaks=0",
        "PYTHONMALLOC": "malloc",
        "PYTHONPATH": str(built),
    }
    program = f"import pytest, ipdmark.embedder._loop as m; assert {str(built)!r} in m.__file__; exit(pytest.main())"
    arguments = [
        "-qx",
        "--capture=sys",
        "-p",
        "no:xdist",
        "-k",
        "not late_mark and not faint and not bystander",
        *(f"tests/{test}" for test in TESTS),
    ]
    # Without address randomisation, since older sanitizer runtimes crash at random under a newer kernel's.
    command = ["setarch", "-R", sys.executable, "-c", program, *arguments]
    done = subprocess.run(command, cwd=source, env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
