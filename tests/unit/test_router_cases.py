"""A case at the router, on an injected clock, with one worker of each engine."""

import json
from collections import Counter
from ipaddress import ip_address
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ipdmark import Error, Key
from ipdmark._decode.expected import Expected
from ipdmark._flows.flow import Flow
from ipdmark._link.messages import Hold, Tell
from ipdmark._link.session import Caller
from ipdmark._link.terms import LEASE, LONGEST_CASE
from ipdmark._mark.challenge.gates import Gates
from ipdmark._text.units import SECOND
from ipdmark.detector._expect import StoredLogs
from ipdmark.embedder import _challenges
from ipdmark.embedder._cases import case, docket, holds, session
from ipdmark.embedder._cases.docket import Docket
from ipdmark.embedder._cases.leaks import Leaks
from ipdmark.embedder._cases.session import RouterSession
from ipdmark.embedder._challenges import Challenges
from ipdmark.embedder._engine import MAX_CHALLENGES, Counts, Unmarked
from ipdmark.embedder._engine.worker import Crew
from ipdmark.embedder._selectors.errands import Errands
from ipdmark.embedder._selectors.roster import Roster
from ipdmark.embedder._tunnels import Tunnels
from tests.unit.captures import MS
from tests.unit.challenged import FAR, HOST, UDP, ChallengeBench, roster_of
from tests.unit.test_engines import KEY, WALL, engines, traffic

HOLD, START = 400 * MS, 1000 * SECOND
SECRET, OTHER_SECRET = "a1" * 32, "b2" * 32
NEIGHBOUR = "192.0.2.2"


def flow(source=HOST, port=1000):
    return Flow(ip_address(source), port, ip_address(FAR), 53, UDP)


def order(*held, key=SECRET, **more):
    """Tags are counted from 7."""
    fields = {"suspects": ["192.0.2.0/24"], "hold": HOLD, "held": [(each, tag) for tag, each in enumerate(held, 7)]}
    return Hold(**fields | more, key=key)


class Router:
    """The daemon's part. Its sessions run in its main thread, and time passes only when a test says so."""

    wall, challenge_budget = WALL, 2 * SECOND

    def __init__(self, patch, *engines, selectors=(), **limits):
        self.now, self.lines = START, []
        clock = SimpleNamespace(monotonic_ns=lambda: self.now, time_ns=lambda: WALL + self.now)
        clock.monotonic, clock.sleep = lambda: self.now / SECOND, lambda seconds: self.wait(round(seconds * SECOND))
        for module in (_challenges, case, docket, holds, session):
            patch.setattr(module, "time", clock)
        patch.setattr(Errands, "hand_over", lambda _, work, patience: work())
        patch.setattr(docket, "PATIENCE", 0)
        self.workers = [ChallengeBench(engine, **limits) for engine in engines]
        self.crew = Crew([SimpleNamespace(scheduler=each.engine, counts=self._counter(each)) for each in self.workers])
        self.lookout = SimpleNamespace(offloading=False, varying=False)
        self.firewall = SimpleNamespace(repairs=0, failures=0, redirected=False, counts=Counter)
        self.challenges = Challenges(self.crew, Tunnels(), KEY, WALL, self._log)
        self.docket = Docket(self, self.crew, self._log)
        self.roster, self.changes = roster_of(*selectors), 0
        self.challenges.use(self.roster, KEY, "reload")

    @staticmethod
    def _counter(worker):
        def counts():
            counts = Counts(0)
            worker.engine.count(counts.flat)
            return counts

        return counts

    def _log(self, line, _):
        self.lines.append(line)

    def use_cases(self, selectors, insist):
        self.roster = Roster(self.roster.configured.values(), (), self.roster, selectors)
        self.challenges.use(self.roster, KEY, "selector")
        self.changes += 1

    def open(self, name="c1"):
        caller = Caller(1000, "ann", None, "203.0.113.9", "ticket 7", name)
        return RouterSession(caller, self.docket, Leaks(self.crew, self.firewall, self.lookout))

    def wait(self, duration=0):
        """What the main thread has done takes effect first. It ticks at the end."""
        for worker in self.workers:
            worker.turn(self.now)
            worker.until(self.now + duration)
        self.now += duration
        self.docket.tick()
        self.challenges.start()
        for worker in self.workers:
            worker.turn(self.now)

    def offer(self, worker=0, **fields):
        bench = self.workers[worker]
        bench.deciding = False
        bench.turn(self.now)
        return bench.offer(self.now, **fields)

    def left(self, number, worker=0):
        return self.workers[worker].left.get(number, [None])[0]

    def gate(self, tag=7, key=SECRET, hold=HOLD):
        return Gates(Key(bytes.fromhex(key)), tag, hold).around(WALL + self.now, WALL + self.now)[-1] - WALL

    def logged(self, kind, *fields):
        events = (each[kind] for each in map(json.loads, self.lines) if each["event_type"] == kind)
        return [tuple(map(each.get, fields)) for each in events]


def counts(answer):
    return {str(each.flow.source): (each.held, each.overflows) for each in answer.senders}


@engines
def test_suspects_pass_at_once_and_are_told_once_with_no_mark_and_no_fault(monkeypatch, engine):
    router = Router(monkeypatch, engine, selectors=[{"source": HOST, "challenge": "1s"}])
    console = router.open()
    console.answer(order())
    numbers = [router.offer(source=source, port=port) for source in (HOST, NEIGHBOUR) for port in (1, 2)]
    assert [router.left(number) for number in numbers] == [START] * 4
    assert [each.flow for each in console.answer(Tell()).senders] == [flow(HOST, 1), flow(NEIGHBOUR, 1)]
    assert not console.answer(Tell()).senders
    router.wait()
    unmarked = router.crew.counts().unmarked
    assert unmarked[Unmarked.COUNTED] == unmarked.sum() == 4
    assert not router.logged("mark_start") and not router.docket.held_count


def test_a_held_host_waits_from_its_first_packet_on_every_worker_and_after_any_silence(monkeypatch):
    router = Router(monkeypatch, "native", "python")
    console = router.open()
    console.answer(order(flow()))
    for round_number in (1, 2):
        numbers, gate = [router.offer(worker, port=worker) for worker in (0, 1)], router.gate()
        assert router.left(router.offer(source=NEIGHBOUR)) == router.now
        router.wait(HOLD)
        assert [router.left(number, worker) for worker, number in enumerate(numbers)] == [gate, gate]
        assert counts(console.answer(Tell())) == {HOST: (2 * round_number, 0), NEIGHBOUR: (0, 0)}
        for _ in range(400):
            router.wait(SECOND)
            assert not console.answer(Tell()).senders
    assert router.logged("mark_start", "tag", "case") == [("0x00000007", "c1")]


@engines
def test_a_new_key_lets_go_and_counts_anew_with_no_change_of_selector(monkeypatch, engine):
    router = Router(monkeypatch, engine)
    console = router.open()
    console.answer(order(flow(), flow(NEIGHBOUR)))
    kept, dropped, gate = router.offer(), router.offer(source=NEIGHBOUR), router.gate()
    assert counts(console.answer(order(flow(port=5)))) == {HOST: (1, 0), NEIGHBOUR: (0, 0)}
    router.wait(HOLD)
    assert (router.left(kept), router.left(dropped)) == (gate, START)

    cut_short, then = router.offer(), router.now
    assert counts(console.answer(order(flow(), key=OTHER_SECRET))) == {HOST: (0, 0)}
    later, gate = router.offer(), router.gate(key=OTHER_SECRET)
    router.wait(HOLD)
    assert (router.left(cut_short), router.left(later)) == (then, gate)
    assert router.changes == len(router.logged("selector")) == 1
    assert router.logged("mark_end", "packets", "reason") == [(1, "case"), (2, "case")]


@engines
def test_every_packet_that_misses_its_gate_is_an_overflow(monkeypatch, engine):
    router = Router(monkeypatch, engine, max_held=40)
    console, bench = router.open(), router.workers[0]
    console.answer(order(flow(), per="flow"))

    def told():
        router.wait()
        return counts(console.answer(Tell()))[HOST]

    for _ in range(31):
        router.offer()
    assert told() == (31, 31), "no room"
    router.offer(), router.offer(part="first")
    assert told() == (33, 33), "a fragment"
    router.offer()
    assert told() == (34, 33)
    bench.engine.stop(False)
    assert told() == (34, 34), "a change of the rules"
    bench.engine.resume()
    bench.number += 3
    router.offer(source=NEIGHBOUR)
    assert told() == (37, 37), "the kernel's queue was full"
    router.firewall.repairs += 1
    assert told() == (38, 38), "the rules were gone"
    router.offer()
    assert counts(console.answer(order(flow(), per="flow", suspects=[HOST]))) == {HOST: (39, 39)}, "other suspects"


@engines
def test_a_scan_fills_the_table_yet_a_named_flow_is_held_and_room_comes_back(monkeypatch, engine):
    router = Router(monkeypatch, engine)
    console = router.open()
    console.answer(order(per="flow"))
    for port in range(MAX_CHALLENGES + 1):
        router.offer(port=port)
    answer = console.answer(Tell())
    assert answer.is_full and len(answer.senders) == MAX_CHALLENGES
    assert console.answer(order(flow(port=9999), per="flow")).is_full
    number, gate = router.offer(port=9999), router.gate()
    router.wait(HOLD)
    assert router.left(number) == gate and not console.answer(order()).is_full


def test_the_ways_round_the_hold_are_told(monkeypatch):
    router = Router(monkeypatch, "native")
    redirected = Counter(redirected=5)
    router.firewall.redirected, router.firewall.counts = True, redirected.copy
    console = router.open()
    assert not console.answer(order()).bypasses, "those were before the case"
    redirected["redirected"] += 1
    router.lookout.offloading = router.lookout.varying = True
    answer = console.answer(Tell())
    assert answer.bypasses == ("offloading", "redirected") and answer.first_packets_pass
    router.firewall = None
    assert "own_rules" in router.open("c2").answer(order(suspects=["10.0.0.0/8"])).bypasses


def _lapse(router, console):
    router.wait(LEASE - 1)


def _outstay(router, console):
    for _ in range(LONGEST_CASE // (5 * SECOND) - 1):
        router.wait(5 * SECOND)
        console.answer(Tell())
    router.wait(5 * SECOND - 1)


def _lower_the_budget(router, console):
    router.challenge_budget = HOLD - 1


@engines
@pytest.mark.parametrize(
    ("prepare", "ending"),
    [
        (lambda _, console: console.close(False), ("remove", "console left")),
        (_lapse, ("expire", "lease lapsed")),
        (_outstay, ("expire", "time limit")),
        (_lower_the_budget, ("remove", "challenge_budget lowered")),
    ],
)
def test_each_end_lets_go_at_once_and_is_logged_with_no_key(monkeypatch, engine, prepare, ending):
    router = Router(monkeypatch, engine)
    console = router.open()
    console.answer(order(flow()))
    prepare(router, console)
    numbers = [router.offer(), router.offer()]
    assert router.left(numbers[0]) is None
    router.wait(1)
    router.docket.follow_budget()
    router.wait()
    assert router.workers[0].times(numbers) == [router.now] * 2 and not router.roster.selectors
    assert router.logged("selector", "action", "why") == [("add", None), ending]
    assert router.logged("mark_end", "packets") == [(2,)] and SECRET[:16] not in "".join(router.lines)
    with pytest.raises(Error, match=ending[1]):
        console.answer(Tell())


@engines
def test_holding_ends_with_the_lease_even_if_the_main_thread_hangs(monkeypatch, engine):
    router = Router(monkeypatch, engine)
    router.open().answer(order(flow()))
    router.now += LEASE + HOLD + 1
    assert router.left(router.offer()) == router.now


@pytest.mark.parametrize(
    ("request_", "cause"),
    [
        (order(flow("10.0.0.1")), "10.0.0.1 is to be held, but is not among the suspects"),
        (order(flow(), flow(port=2)), "named twice"),
        (order(flow(), per="flow", via="203.0.113.1"), "does not go to 203.0.113.1"),
        (order(held=[(flow(), 1), (flow(NEIGHBOUR), 1)]), "the tag 0x00000001"),
        (order(flow(), key=None), "64 hex digits"),
        (order(flow(), key=SECRET[:-1] + "x"), "64 hex digits"),
        (order(via="2001:db8::1"), "differ in IP version"),
        (order(hold=3 * SECOND), "challenge_budget allows at most 2s"),
    ],
)
def test_a_bad_order_is_refused_and_changes_nothing(monkeypatch, request_, cause):
    router = Router(monkeypatch, "native")
    with pytest.raises(Error, match=cause) as refusal:
        router.open().answer(request_)
    assert not router.changes and not router.lines and SECRET[:16] not in str(refusal.value)


def test_cases_run_side_by_side_unless_they_overlap_and_one_may_follow_another_at_once(monkeypatch):
    router = Router(monkeypatch, "native")
    first, apart = router.open("first"), router.open("apart")
    first.answer(order(flow()))
    number, gate = router.offer(), router.gate()
    apart.answer(order(suspects=["10.0.0.0/8"]))
    with pytest.raises(Error, match="case first of ann"):
        router.open("rival").answer(order(suspects=[NEIGHBOUR]))
    assert router.left(number) == gate and not counts(apart.answer(Tell()))
    first.close(False)
    router.open("next").answer(order())
    assert [each.caller.case for each in router.docket.cases] == ["apart", "next"]


def test_a_detector_expects_none_of_a_cases_marks(monkeypatch, tmp_path):
    router = Router(monkeypatch, "native", selectors=[{"source": "10.0.0.1", "challenge": "1s"}])
    router.open().answer(order(flow()))
    router.offer(source="10.0.0.1")
    router.wait()
    (log := tmp_path / "router.jsonl").write_text("".join(router.lines))
    expected = Expected(margin=SECOND)
    StoredLogs([str(log)], expected, pytest.fail).cover(WALL, WALL + router.now)
    assert len(router.logged("mark_start")) == 2 and len(expected) == 1


@settings(max_examples=10)
@given(st.integers(0, 2**32), st.sampled_from([16, 300]))
def test_through_any_orders_both_engines_agree_and_harm_nothing(seed, max_held):
    sources = {1: HOST, 2: HOST, 3: NEIGHBOUR}  # by port
    outcomes = []
    for engine in ("native", "python"):
        with pytest.MonkeyPatch.context() as patch:
            router = Router(patch, engine, max_held=max_held)
            console, bench, rng = router.open(), router.workers[0], np.random.default_rng(seed)
            answers, sent, hold = [console.answer(order())], [], HOLD
            for moment, port in traffic(seed):
                router.wait(START + moment - router.now)
                if rng.random() < 0.03:
                    per, hold = rng.choice(["host", "flow"]), rng.choice([60, 150]) * MS
                    held = [flow(sources[each], each) for each in (2, 3) if rng.random() < 0.7]
                    key = rng.choice([SECRET, OTHER_SECRET])
                    answers.append(console.answer(order(*held, key=key, per=per, hold=hold)))
                elif rng.random() < 0.1:
                    answers.append(console.answer(Tell()))
                part = rng.choice(["whole", "first"], p=[0.99, 0.01])
                sent.append((router.offer(source=sources[port], port=port, part=part), router.now, port, hold))
            console.close(False)
            router.wait()
        assert all(0 <= router.left(number) - moment <= hold for number, moment, _, hold in sent)
        for port in sources:
            bench.times(number for number, _, its, _ in sent if its == port)
        assert len(router.logged("mark_start")) == len(router.logged("mark_end"))
        told = [(set(each.senders), each.is_full) for each in answers]
        times = [router.left(number) for number, *_ in sent]
        outcomes.append((times, told, router.lines, bench.counts().flat.tolist()))
    assert outcomes[0] == outcomes[1]
