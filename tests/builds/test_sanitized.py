"""Builds every extension with AddressSanitizer and UBSan, and runs the tests of their logic again."""

import subprocess
import sys

from tests.builds.building import build, run_tests

TESTS = [
    "unit/test_engines.py",
    "unit/test_challenge_engines.py",
    "unit/test_router_cases.py",
    "unit/test_matcher.py",
    "unit/test_admission.py",
    "unit/test_ladder.py",
    "unit/test_turns.py",
    "unit/test_rules.py",
    "unit/test_ring.py",
    "simulation/test_decoder.py",
    "simulation/test_paths.py",
    "simulation/test_transfers.py",
    "simulation/test_challenge_reader.py",
    "unit/test_reader.py",
    "unit/test_outline.py",
    "unit/test_copies.py",
    "simulation/test_advice.py::test_with_another_key_the_gaps_still_suggest_it_but_never_the_step_in_use",
    "simulation/test_advice.py::test_unmarked_and_periodic_flows_suggest_nothing",
]
# Slow ones that take the C nowhere that their neighbours do not.
REPEATS = "late_mark", "faint", "bystander", "each_rung_is_an_ordinary", "logged_at_each_layer_is_read_once and 300"


def test_the_extensions_are_clean(tmp_path):
    source, built = build(tmp_path, CFLAGS="-Werror -fsanitize=address,undefined -fno-sanitize-recover=all")
    assert all(b"__asan_report" in module.read_bytes() for module in built.rglob("*.so"))
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    arguments = ["-k", " and ".join(f"not ({each})" for each in REPEATS), *(f"tests/{test}" for test in TESTS)]
    # Without address randomisation, since older sanitizer runtimes crash at random under a newer kernel's.
    python = "setarch", "-R", sys.executable
    run_tests(
        source, built, arguments, python, LD_PRELOAD=runtime, ASAN_OPTIONS="detect_leaks=0", PYTHONMALLOC="malloc"
    )
