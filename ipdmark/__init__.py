"""Flow watermarking by packet timing. Times and durations are integer nanoseconds throughout.

The names in `__all__` are the whole public API. They load on first use, so that `--help` needs no numpy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from ._capture.api import read_flows
    from ._decode.decoder import decode
    from ._decode.findings import Detection
    from ._embed import Schedule, embed
    from ._errors import Error, UsageError
    from ._flow import Flow
    from ._key import Key
    from ._plan import Plan, plan
    from ._rules import Policy
    from ._simulate import Background, Simulation, simulate
    from ._trace.api import trace
    from ._window import floor, rho, window

__all__ = [
    "Background",
    "Detection",
    "Error",
    "Flow",
    "Key",
    "Plan",
    "Policy",
    "Schedule",
    "Simulation",
    "UsageError",
    "decode",
    "embed",
    "floor",
    "plan",
    "read_flows",
    "rho",
    "simulate",
    "trace",
    "window",
]

_MODULES = (
    *("_errors", "_window", "_key", "_rules", "_flow", "_embed", "_capture.api"),
    *("_decode.decoder", "_trace.api", "_simulate", "_plan"),
)


def __getattr__(name: str) -> Any:
    if name in __all__:
        for module in _MODULES:
            if found := getattr(import_module(f".{module}", __name__), name, None):
                return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
