"""The protocol's version and limits. It needs no library, so that the agent starts quickly."""

from typing import Literal

from .._text.units import SECOND

PROTOCOL = 1
GROUP = "ipdmark"  # whose members may open links

LONGEST_REQUEST = 256 << 10  # bytes in a line, which has room for MOST_HELD
LONGEST_ANSWER = 4 << 20  # and for MOST_PACKETS with MOST_FLOWS
LEASE = 6 * SECOND  # after a console's last request, in which all that it began ends
GREETING_PATIENCE = 20 * SECOND  # for SSH to log in, and the daemon to greet
LONGEST_CASE = 3600 * SECOND

MOST_PREFIXES = 256  # of suspects
MOST_SENDERS = 4096  # hosts or flows that a router tells apart for one case
MOST_HELD = 1000  # hosts or flows at once, which is within what the reader weighs together
MOST_FLOWS = 1024  # of a target, that a detector tells apart for one case
MOST_PACKETS = 100_000  # that wait at a detector for the console's next request

Daemon = Literal["embedder", "detector"]
Refused = Literal["other_daemon", "no_daemon", "older_daemon", "permission", "protocol", "busy", "request", "lapsed"]
