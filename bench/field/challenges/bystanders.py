"""Is a flow ever proven that only shares a queue with challenged hosts?"""

import argparse
import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

from lab.network import NEIGHBOUR
from lab.site import Site

from ...report import heading, row
from ..campaign import Campaign, parse, print_set_up
from ..run import FIRST_PORT
from ..workers import Shift
from . import office
from .office import Use, User
from .operator import Operator
from .verdict import Tally, tally

_HOLD, _SECONDS = "400ms", 45  # of a challenge: about ten times what a carrier needs
_RUNS = 3  # of each row, which makes over 500 bystanders
_SUSPECTS, _FIRST_SUSPECT, _FIRST_BYSTANDER = "192.0.2.8/29", 11, 100
# The HD video does not back off when held, so its releases fill the queue and stamp its gates on the bystanders.
_CARRIERS: Sequence[Use] = "HD video", "upload", "video", "call"
_BYSTANDERS: Sequence[Use] = ("upload",) * 4 + ("video",) * 4 + ("call",) * 36
_PORTS_A_RUN = 100
_CLASS_BYTES = 62_500  # 50 ms at a class's own rate


def _two_classes(site: Site) -> None:
    """HTB: even and odd ports have 10 Mbit/s each, and borrow what the other leaves."""
    commands = [
        "qdisc add dev wan root handle 1: htb default 10",
        "class add dev wan parent 1: classid 1:1 htb rate 20mbit",
    ]
    for parity, leaf in enumerate(("1:10", "1:11")):
        commands += [
            f"class add dev wan parent 1:1 classid {leaf} htb rate 10mbit ceil 20mbit quantum 1514",
            f"qdisc add dev wan parent {leaf} bfifo limit {_CLASS_BYTES}",
            f"filter add dev wan parent 1: protocol ip u32 match ip dport {parity} 1 flowid {leaf}",
        ]
    site.router.run("tc", "-batch", "-", input="\n".join(commands) + "\n")


@dataclass(frozen=True)
class _Row:
    title: str
    narrow: Callable[[Site], None]
    upload_rate: str | None = None  # with none, the uploads keep the queue full


_ROWS = {
    "fifo-full": _Row("FIFO, kept full", Site.narrow),
    "fifo": _Row("FIFO, uploads of 0.5 Mbit/s", Site.narrow, "500K"),
    "htb-full": _Row("HTB, kept full", _two_classes),
    "htb": _Row("HTB, uploads of 0.5 Mbit/s", _two_classes, "500K"),
}


def _users(uses: Sequence[Use], first_host: int, first_port: int) -> list[User]:
    return [User(use, f"192.0.2.{first_host + number}", first_port + number) for number, use in enumerate(uses)]


class _QueueTrial:
    """The detector is just behind the queue."""

    def __init__(self, site: Site, row: _Row, keep: Path | None) -> None:
        self._site, self._row = site, row
        row.narrow(site)
        self._operator = Operator(site, site.monitor, _HOLD, keep)
        self._records: list[tuple[str, list[User], list[User]]] = []

    def run(self, seed: int) -> None:
        port = FIRST_PORT + _PORTS_A_RUN * len(self._records)
        carriers = _users(_CARRIERS, _FIRST_SUSPECT, port)
        bystanders = _users(_BYSTANDERS, _FIRST_BYSTANDER, port + len(carriers))
        self._site.inside.configure("eth0", *(f"{user.address}/24" for user in carriers + bystanders))
        with self._operator.run(port, seed, _SECONDS, NEIGHBOUR) as run:
            office.start(run, carriers + bystanders, self._row.upload_rate)
            self._operator.challenge(_SUSPECTS)
            run.pause(_SECONDS)
            run.check()
        self._records.append((self._operator.key_id, carriers, bystanders))

    def finish(self) -> list[Tally]:
        self._operator.stop()
        tallies = []
        for key_id, carriers, bystanders in self._records:
            given = {event["src_ip"]: event["mark_start"]["tag"] for event in self._operator.starts(key_id)}
            if given.keys() != {user.address for user in carriers}:
                raise RuntimeError(f"these are not the hosts that were to be challenged: {', '.join(given)}")
            tags = {user.port: given[user.address] for user in carriers}
            tallies.append(tally(tags, [user.port for user in bystanders], self._operator.findings(key_id)))
            self._operator.save(key_id, {"tags": tags, "users": carriers + bystanders, **asdict(tallies[-1])})
        return tallies


def _print_row(title: str, tallies: Sequence[Tally]) -> None:
    row(
        title,
        sum(each.bystanders for each in tallies),
        sum(each.sighted for each in tallies),
        sum(each.accused for each in tallies),
        f"{sum(each.proven for each in tallies)} of {sum(each.carriers for each in tallies)}",
        sum(len(each.wrong) for each in tallies),
    )


def _report(outcomes: Mapping[str, Sequence[Tally]]) -> None:
    print_set_up()
    print(f"In each run {len(_CARRIERS)} hosts are challenged at once for {_SECONDS} s, with a hold of {_HOLD}.")
    heading("Queue of 20 Mbit/s", "Bystanders", "Sighted", "Proven", "Carriers proven, own tag", "Wrong proofs")
    for name, tallies in outcomes.items():
        _print_row(_ROWS[name].title, tallies)
    _print_row("All", [each for tallies in outcomes.values() for each in tallies])


def main(arguments: list[str]) -> int:
    """Exits with 1 for a wrong proof, or a row that could not be run."""
    epilog = f"Rows: {', '.join(_ROWS)}. Example: sudo scripts/bench bystanders --runs 1 --only htb"
    parser = argparse.ArgumentParser(prog="scripts/bench bystanders", description=__doc__, epilog=epilog)
    options = parse(parser, arguments, list(_ROWS), "each run's capture, key, router's log and findings", _RUNS)
    shifts = [
        Shift(
            name,
            partial(_QueueTrial, row=_ROWS[name], keep=options.keep / name if options.keep else None),
            [secrets.randbits(31) for _ in range(options.runs)],
        )
        for name in options.only
    ]
    campaign = Campaign(options.only, [shifts])
    _report(campaign.run())
    return campaign.close(lambda each: each.wrong)
