"""The embedder's main thread starts and ends challenges over several workers, and logs each once."""

import json
import time
from types import SimpleNamespace

import pytest

from ipdmark import Key
from ipdmark._mark.challenge.gates import Gates
from ipdmark._text.units import SECOND
from ipdmark.embedder import _challenges
from ipdmark.embedder._challenges import Challenges
from ipdmark.embedder._engine import FOREVER, Unmarked
from ipdmark.embedder._selectors.roster import Roster
from ipdmark.embedder._tunnels import Tunnels
from tests.unit.challenged import HOST, ChallengeBench, roster_of
from tests.unit.test_engines import KEY, WALL

HOSTS = {"source": "192.0.2.0/24", "challenge": "2s"}
HOLD = 2 * SECOND
OTHER = "192.0.2.2"


class Daemon:
    """With one worker of each engine, and a clock that stands still until it is set."""

    def __init__(self, monkeypatch):
        self.now = 1000 * SECOND
        clock = SimpleNamespace(monotonic_ns=lambda: self.now, time_ns=time.time_ns)
        monkeypatch.setattr(_challenges, "time", clock)
        self.workers = [ChallengeBench(engine) for engine in ("native", "python")]
        self.events = []
        crew = SimpleNamespace(schedulers=lambda: (worker.engine for worker in self.workers))
        self.challenges = Challenges(crew, Tunnels(), KEY, WALL, lambda line, _: self.events.append(json.loads(line)))
        self.roster = roster_of(HOSTS)
        self.challenges.use(self.roster, KEY, "reload")

    def offer(self, worker, **fields):
        bench = self.workers[worker]
        bench.deciding = False
        number = bench.offer(self.now, **fields)
        self.challenges.start()
        bench.turn(self.now)
        return number

    def request(self, *selectors):
        self.roster = Roster(self.roster.configured.values(), roster_of(*selectors).selectors.values(), self.roster)
        self.challenges.use(self.roster, KEY, "selector")
        for worker in self.workers:
            worker.turn(self.now)

    def logged(self, kind, field):
        return [event[kind][field] for event in self.events if event["event_type"] == kind]

    def gate(self, wall=WALL):
        """The first challenge's next one."""
        gates = Gates(KEY, int(self.logged("mark_start", "tag")[0], 16), HOLD)
        return gates.around(self.now + wall, self.now + wall)[-1] - wall


@pytest.fixture
def daemon(monkeypatch):
    return Daemon(monkeypatch)


def test_a_host_has_one_challenge_on_all_workers_until_its_last_part_is_idle(daemon):
    numbers = [daemon.offer(worker, port=worker) for worker in (0, 1)]
    assert [worker.times([number]) for worker, number in zip(daemon.workers, numbers, strict=True)] == [
        [daemon.gate()]
    ] * 2
    daemon.now += 10 * SECOND
    daemon.offer(1)
    daemon.challenges.end_idle(daemon.now - SECOND)
    assert [each["packets"] for each in daemon.challenges.describe(10)] == [2] and len(daemon.events) == 1
    daemon.workers[1].until(FOREVER)
    daemon.challenges.end_idle(daemon.now + HOLD)
    assert daemon.logged("mark_end", "packets") == [3] and daemon.logged("mark_end", "start") == [
        daemon.events[0]["timestamp"]
    ]


@pytest.mark.parametrize("step", [0, 3600 * SECOND])
def test_gates_are_renewed_and_follow_a_step_of_the_wall_clock(daemon, step):
    daemon.offer(0)
    for _ in range(20):
        daemon.workers[0].until(FOREVER)
        daemon.now += 15 * HOLD
        daemon.challenges.keep_up(WALL)
    number = daemon.offer(0)
    daemon.challenges.keep_up(WALL + step)
    daemon.workers[0].turn(daemon.now)
    assert daemon.workers[0].times([number]) == [daemon.gate(WALL + step)]


def test_a_tag_that_is_in_use_is_drawn_again(daemon, monkeypatch):
    draws = iter([1, 1, 2, 3])
    monkeypatch.setattr(_challenges, "secrets", SimpleNamespace(randbits=lambda _: next(draws)))
    daemon.request({"source": "203.0.113.1", "challenge": "1s", "tag": 2})
    for source in (HOST, OTHER):
        daemon.offer(0, source=source)
    assert daemon.logged("mark_start", "tag") == ["0x00000001", "0x00000003"]
    daemon.request({"source": "203.0.113.1", "challenge": "1s", "tag": 3})
    assert daemon.logged("mark_end", "tag") == ["0x00000003"], "the selector that fixes it has it to itself"


def test_the_limit_is_on_all_workers_together_and_a_refused_host_gets_its_turn(daemon, monkeypatch):
    monkeypatch.setattr(_challenges, "MAX_CHALLENGES", 1)
    daemon.offer(0)
    refused = [daemon.offer(1, source=OTHER) for _ in range(2)]
    assert daemon.workers[1].times(refused) == [daemon.now] * 2 and len(daemon.events) == 1
    assert daemon.workers[1].counts().unmarked[Unmarked.CHALLENGE_LIMIT] == 1
    daemon.workers[0].until(FOREVER)
    daemon.challenges.end_idle(daemon.now + HOLD)
    daemon.offer(1, source=OTHER)
    assert [each["src_ip"] for each in daemon.challenges.describe(10)] == [OTHER]


def test_a_selector_for_another_host_leaves_a_challenge_alone_and_a_new_key_ends_it(daemon):
    mine, other = daemon.offer(0), daemon.offer(0, source=OTHER)
    daemon.request({"source": OTHER, "destination_port": 22})
    assert list(daemon.workers[0].left) == [other] and daemon.workers[0].times([mine]) == [daemon.gate()]
    assert not daemon.logged("mark_end", "reason")
    daemon.challenges.use(daemon.roster, Key(bytes([1]) * 32), "reload")
    assert daemon.logged("mark_end", "reason") == ["reload"] * 2 and not len(daemon.challenges)
