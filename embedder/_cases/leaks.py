"""The ways by which a suspect's packets can pass the router uncounted. A verdict of "not seen" must know of each."""

from ipdmark._link.messages import Bypass

from .._engine import Unmarked
from .._engine.worker import Crew
from .._firewall.keeper import Firewall
from .._firewall.lookout import Lookout
from .._firewall.table import REDIRECTED


class Leaks:
    """For one case, from its start. `firewall` is None if the operator manages the rules."""

    def __init__(self, crew: Crew, firewall: Firewall | None, lookout: Lookout) -> None:
        self._crew, self._firewall, self._lookout = crew, firewall, lookout
        self._redirected_before = self._redirected()

    def escapes(self) -> int:
        """Packets that the kernel passed by a full queue, and one for each time that our rules were gone.

        Nobody knows whose they were, so they count against every sender that was held then.
        """
        outages = self._firewall.repairs + self._firewall.failures if self._firewall else 0
        return int(self._crew.counts().unmarked[Unmarked.QUEUE_FULL]) + outages

    def refusals(self) -> int:
        """Packets whose sender found no room."""
        return int(self._crew.counts().unmarked[Unmarked.CHALLENGE_LIMIT])

    def bypasses(self) -> tuple[Bypass, ...]:
        firewall = self._firewall
        ways: dict[Bypass, bool] = {
            "offloading": self._lookout.offloading,
            "own_rules": not firewall,
            "redirected": bool(firewall and firewall.redirected) and self._redirected() > self._redirected_before,
        }
        return tuple(way for way, is_open in ways.items() if is_open)

    @property
    def first_packets_pass(self) -> bool:
        return self._lookout.varying

    def _redirected(self) -> int:
        return self._firewall.counts()[REDIRECTED] if self._firewall else 0
