"""These tests run the real daemons in network namespaces of their own, and so need root."""

import fcntl
import os
import subprocess
import sys
from contextlib import ExitStack
from functools import partial

import pytest

from lab import daemons
from lab.container import copy_checkout
from lab.host import Host
from lab.network import Lab

# The copy's `release`, with the installed ipdmark, whose help makes the manual pages.
_BUILD = "import sys, ipdmark; sys.path.append(sys.argv.pop(1)); from release.__main__ import main; main()"


@pytest.fixture(autouse=True, scope="session")
def _namespaces():
    try:
        with ExitStack() as stack:
            Host(stack)
    except OSError as error:
        pytest.skip(f"namespace tests need root ({error.strerror}); run: sudo scripts/test")


@pytest.fixture(scope="session")
def packages(tmp_path_factory):
    """The folder that `scripts/package` fills. The first of pytest's workers to ask builds it for all."""
    shared = tmp_path_factory.getbasetemp()
    if os.environ.get("PYTEST_XDIST_WORKER"):
        shared = shared.parent
    with open(shared / "packages.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (shared / "dist").exists():
            source = tmp_path_factory.mktemp("source")
            copy_checkout(source)
            command = [sys.executable, "-P", "-c", _BUILD, source, "--out", shared / "dist"]
            subprocess.run(command, check=True)
    return shared / "dist"


@pytest.fixture
def lab(request):
    """A test or a module asks for another link or no NAT with `pytest.mark.lab`."""
    mark = request.node.get_closest_marker("lab")
    with Lab(**mark.kwargs if mark else {}) as lab:
        yield lab


def pytest_generate_tests(metafunc):
    """Property tests hold the engines' logic together, so the Python one runs only where its own I/O matters."""
    if metafunc.definition.get_closest_marker("both_engines"):
        metafunc.parametrize("embedder", ["native", "python"], indirect=True)


@pytest.fixture
def embedder(request, lab):
    """Makes an embedder on the lab's router."""
    return partial(daemons.embedder, lab, engine=getattr(request, "param", "native"))


@pytest.fixture
def one_cpu():
    """A veth pair delivers on the sending CPU, so TCP that is sent from two may reach the rules out of order."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(allowed)])
    yield
    os.sched_setaffinity(0, allowed)
