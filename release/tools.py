"""Runs the tools that do the work."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent


def run(*command: str | Path) -> str:
    """With all that it printed. The environment's own programs, such as patchelf, come first."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return subprocess.check_output(
        command, stderr=subprocess.STDOUT, text=True, env=os.environ | {"PATH": path}, umask=0o022
    )


def python(module: str, *arguments: str | Path) -> str:
    return run(sys.executable, "-P", "-m", module, *arguments)
