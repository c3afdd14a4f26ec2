"""Reads packet times and a path's delays from the files that people have. Memory stays within a few times a file."""

from .delays import read_delays
from .probes import Delays
from .traces import read_flows

__all__ = ["Delays", "read_delays", "read_flows"]
