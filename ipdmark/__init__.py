"""Flow watermarking by packet timing. Times and durations are integer nanoseconds throughout.

The names in `__all__` are the whole public API. They load on first use, so that `--help` needs no numpy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from ._capture.api import read_flows
    from ._decode.api import decode, prove
    from ._decode.findings import Detection, Proof
    from ._flows.flow import Flow
    from ._mark.challenge.terms import Challenge
    from ._mark.embed import Schedule, embed
    from ._mark.key import Key
    from ._mark.rules import Policy
    from ._mark.window import floor, rho, window
    from ._plan import Plan, plan
    from ._simulate import Background, Simulation, simulate
    from ._text.errors import Error, UsageError
    from ._trace.api import trace

__all__ = [
    "Background",
    "Challenge",
    "Detection",
    "Error",
    "Flow",
    "Key",
    "Plan",
    "Policy",
    "Proof",
    "Schedule",
    "Simulation",
    "UsageError",
    "decode",
    "embed",
    "floor",
    "plan",
    "prove",
    "read_flows",
    "rho",
    "simulate",
    "trace",
    "window",
]

_HOMES = {
    "._capture.api": ("read_flows",),
    "._decode.api": ("decode", "prove"),
    "._decode.findings": ("Detection", "Proof"),
    "._flows.flow": ("Flow",),
    "._mark.challenge.terms": ("Challenge",),
    "._mark.embed": ("Schedule", "embed"),
    "._mark.key": ("Key",),
    "._mark.rules": ("Policy",),
    "._mark.window": ("floor", "rho", "window"),
    "._plan": ("Plan", "plan"),
    "._simulate": ("Background", "Simulation", "simulate"),
    "._text.errors": ("Error", "UsageError"),
    "._trace.api": ("trace",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(module, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
