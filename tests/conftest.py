"""Fixtures for every test."""

import os
from pathlib import Path

import pytest
from hypothesis import settings

from ipdmark import Key

NO_DATA = "IPDMARK_DATA does not name the folder of public data"

# These modules hold assertions but no tests, so pytest would not explain their failures.
pytest.register_assert_rewrite(
    *(f"tests.namespace.{name}" for name in ("analyst", "checks", "operating", "router", "shipping"))
)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of public traces, delay series and capture files."""
    if not os.environ.get("IPDMARK_DATA"):
        pytest.skip(NO_DATA)
    return Path(os.environ["IPDMARK_DATA"])


@pytest.fixture
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def key():
    return Key(bytes(range(32)))


@pytest.fixture
def key_file(key, tmp_path):
    key.save(tmp_path / "key")
    return tmp_path / "key"


def pytest_make_parametrize_id(val, argname):
    """Bytes make no stable name for a test: gzip, for one, writes the time into them."""
    return argname if isinstance(val, bytes) else None


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """CI has root and installs every program, so a skip there is a fault. Only the public data may be absent."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        _, _, reason = report.longrepr
        if NO_DATA not in reason:
            report.outcome = "failed"
            report.longrepr = f"a test may not skip in CI: {reason}"
    return report


def pytest_collection_modifyitems(items):
    """Keeps the cores busy: the two longest tests, and the live ones, which mostly wait, start on a worker each.

    Each worker begins with its own equal stretch of this list.
    """

    def take(is_wanted):
        taken = [item for item in items if is_wanted(item)]
        items[:] = [item for item in items if not is_wanted(item)]
        return taken

    stretch = len(items) // int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1))
    firsts = (
        take(lambda item: item.name == "test_the_life_of_an_install"),
        take(lambda item: item.path.parent.name == "namespace"),
        take(lambda item: item.name == "test_the_extensions_are_clean"),
    )
    for number, first in enumerate(firsts):
        start = number * (stretch + 1)  # the stretches may differ by one
        items[start:start] = first
