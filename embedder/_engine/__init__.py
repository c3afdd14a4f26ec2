"""The engines, and here what the two have in common. `counts.h` has the same layouts.

An engine moves packets, and knows no key. Its matcher picks out those of challenges, and the rest are the lattice's.
It passes a new flow's packets until Python has decided on the flow, and holds a new challenge's. It keeps both until
Python ends them, so no mark goes unlogged. A case's senders it only counts, until Python asks for one to be held.
"""

from enum import IntEnum
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ipdmark._flows.flow import IDENTITY, NAME
from ipdmark._mark.rules import Compiled, Ladder
from ipdmark._text.units import MICROSECOND, MILLISECOND, SECOND

if TYPE_CHECKING:
    from .matcher import Matcher

Tables = tuple[tuple[int, NDArray[np.uint64]], ...]  # for each rung: a slot, and the symbols from it on
Records = NDArray[np.void]
RECORD = np.dtype(
    [
        ("flow", f"V{IDENTITY}"),
        ("icmp", "V2"),
        ("started", "i8"),  # on the wall clock; the other times are monotonic
        ("packets", "i8"),
        ("dwell", "i8"),  # summed
        ("max_dwell", "i8"),
        ("overflows", "i8"),
        ("tag", "u4"),
        ("selector", "i4"),  # its number, UNDECIDED, DECLINED or OUTER
        ("first", "i8"),  # arrival
        ("arrival", "i8"),  # the latest
        ("release", "i8"),
        ("mean_gap", "i8"),
        ("in_interface", "u4"),
        ("out_interface", "u4"),
        ("mark", "u4"),
        ("hops", "u2"),  # that its packets have left
        ("has_owner", "u2"),  # a program on this host sends it
        ("bursting", "u4"),
        ("rung", "u4"),
    ]
)
SENDER = np.dtype(f"V{NAME}")  # its `Tally.name`
UNDECIDED, DECLINED = -1, -2
OUTER = -3  # declined as a tunnel's outer flow
ACCEPT, STOP = 1, 5  # netfilter's verdicts
SELECTORS = 3072
FIRST_REQUESTED = 1024  # the config's selectors have the numbers below this, and those of `ipdmark select` the next
FIRST_CASE = 3056  # from which on they are the selectors of cases
MAX_CHALLENGES = 4096  # that are live at once
MAX_GATES = 128  # that a challenge is given at a time
FOREVER = 2**63 - 1
ECHO_BYTES = 4  # of the number that a loop passes on when the kernel's echo reaches it

DWELL_BOUNDS = [MILLISECOND * ms for ms in (1, 2, 4, 6, 8, 12, 16, 24, 32, 50, 75, 100, 150, 250, 500)]
DWELL_BOUNDS += [SECOND * seconds for seconds in (1, 2, 4)]
LATENESS_BOUNDS = [MICROSECOND * us for us in (10, 25, 50, 75, 100, 150, 250, 500, 750)]
LATENESS_BOUNDS += [MILLISECOND * ms for ms in (1, 2, 4, 8, 16, 50, 250, 500, 1000)]


def steps_of(records: Records, ladder: Ladder) -> NDArray[np.int64]:
    """The step that each flow is on. A record from before a reload may name a rung that is gone, or all may be."""
    return np.array(ladder or [0], np.int64).take(records["rung"], mode="clip")


def rho_of(records: Records, steps: NDArray[np.int64]) -> NDArray[np.float64]:
    """Each flow's load at its step: a quarter of the step, over its mean gap."""
    rho: NDArray[np.float64] = steps / (4 * np.maximum(records["mean_gap"], 1))
    return rho


class Unmarked(IntEnum):
    """Why a packet passed with no delay."""

    NEW_FLOW = 0
    NOT_SELECTED = 1
    FLOW_LIMIT = 2
    HELD_LIMIT = 3
    QUEUE_FULL = 4
    FRAGMENT = 5
    MALFORMED = 6
    NO_SYMBOLS = 7
    STOPPING = 8
    RESTING = 9
    FLOW_RATE = 10
    SECOND_PASS = 11
    TUNNEL = 12
    CHALLENGE_LIMIT = 13
    COUNTED = 14


UNSELECTED = {UNDECIDED: Unmarked.NEW_FLOW, DECLINED: Unmarked.NOT_SELECTED, OUTER: Unmarked.TUNNEL}


class Tally(NamedTuple):
    """A challenge, as one engine has it. A packet counts once it has left."""

    name: bytes  # of its first packet's flow
    selector: int
    packets: int
    dwell: int  # summed
    max_dwell: int
    overflows: int
    first: int  # arrival
    arrival: int  # the latest
    is_own: bool  # the router sends its packets
    enters_tunnel: bool
    came: int  # packets, whether they have left or not
    missed: int  # those that left before their gate, for whatever reason


TallyFields = tuple[bytes, int, int, int, int, int, int, int, bool, bool, int, int]


class Counts:
    """Named views of one flat array. A histogram is its buckets, the count beyond them, and the sum."""

    _SINGLES = 6
    TURNS, HELD, FLOWS, ERRORS, FLUSHED, SEEN = range(_SINGLES)

    def __init__(self, selectors: int) -> None:
        histogram = len(DWELL_BOUNDS) + 2
        edges = np.cumsum([self._SINGLES, len(Unmarked), histogram])
        self.flat = np.zeros(edges[-1] + selectors * (histogram + 1), np.int64)
        _, self.unmarked, self.lateness, rest = np.split(self.flat, edges)
        rows = rest.reshape(selectors, histogram + 1)
        self.dwell, self.overflows = rows[:, :-1], rows[:, -1]


class Scheduler(Protocol):
    """The part of an engine that the daemon steers. Each method may be called while its loop runs."""

    def configure(self, policy: Compiled, tables: Tables, wall: int, /) -> None:
        """Sets the rule, the symbols, and what turns monotonic time into wall time."""

    def set_turns(self, turns: NDArray[np.int64], /) -> None:
        """Sets each selector's times for marking by turns."""

    def use_own_rules(self, last: bool, /) -> None:
        """Says that the rules are ours, so that a packet from `postrouting` is the router's own.

        With `last`, packets from `forward` and `output` have passed all of that hook's chains. They then get STOP,
        which skips the rest of the hook. After ACCEPT the kernel resumes at an index, and once someone has added a
        base chain that index leads back into our own rules.
        """

    def restless(self, records: Records, /) -> int:
        """Fills in flows that have sent a packet during a rest since they were last given, and returns how many."""

    def undecided(self, records: Records, /) -> int:
        """Fills in new flows, each once and the oldest first, and returns how many."""

    def decide(self, records: Records, /) -> None:
        """Takes `selector`, `tag` and `started` for those flows."""

    def scan(self, records: Records, cursor: int, /) -> tuple[int, int]:
        """Fills in flows from `cursor` on. Returns how many, and the next cursor, which is 0 at the end."""

    def end(self, records: Records, before: int, /) -> int:
        """Ends those that released nothing after `before`, and moves their final records to the front."""

    def set_matcher(self, matcher: "Matcher", disturbed: NDArray[np.uint32], now: int, /) -> None:
        """At the same instant, the challenges with these indexes let go of their packets, and undecided ones end."""

    def challenge_news(self) -> int:
        """The index of a challenge that is new, or has begun to enter a tunnel. Otherwise 0."""

    def set_gates(self, index: int, gates: NDArray[np.int64], now: int, /) -> None:
        """Gives a challenge its gates, in monotonic time. With none it is refused, and passes its packets."""

    def tally(self, index: int, /) -> TallyFields | None:
        """None if no challenge has this index."""

    def end_challenge(self, index: int, before: int, now: int, /) -> TallyFields | None:
        """Ends it if it holds nothing and let nothing go after `before`, or if that is FOREVER."""

    def hold_sender(self, name: bytes, selector: int, per_flow: bool, hold: int, now: int, /) -> int:
        """Makes a challenge of a case's host or flow, seen yet or not. Returns its index, or 0 if there is no room."""

    def release_sender(self, index: int, now: int, /) -> TallyFields:
        """Its packets leave, and it is only counted again. Gives the tally of its hold."""

    def senders(self, told: Records, selector: int, before: int, /) -> int:
        """Names those of a case that have sent, or missed a gate, since the last call, and returns how many.

        `told` has room for MAX_CHALLENGES. Then it forgets the counted ones that have sent nothing after `before`.
        """

    def count(self, counts: NDArray[np.int64], /) -> None:
        """Fills in `Counts.flat`."""

    def stop(self, closing: bool, /) -> None:
        """Releases everything and holds no more. With `closing`, the loop ends once its socket is empty."""

    def resume(self) -> None:
        """Undoes `stop(False)`."""
