"""What every row of the trial provides."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from .run import Run


@dataclass(frozen=True)
class Passage:
    """A way from the inside host to the far side, ready for any number of runs."""

    start: Callable[[Run], None]  # starts the application
    watched: Literal["monitor", "far"]  # the host whose eth0 the detector has
    marked_by: Literal["source_port", "destination_port"] = "destination_port"  # where the run's port is
    outer_port: int | None = None  # of the tunnel that hides the run's port
