"""Picking a target's packets in a worker, and merging them for a console."""

import base64
from ipaddress import ip_address

import numpy as np
import pytest

from ipdmark._capture import Reader
from ipdmark._flows.flow import Flow, Tunnel
from ipdmark._link.messages import Hold, Holding, Packets, Tell
from ipdmark._link.session import Caller
from ipdmark._link.terms import LONGEST_ANSWER, MOST_FLOWS, MOST_PACKETS
from ipdmark._link.values import SEEN, Leg, Target
from ipdmark._text.errors import Error, UsageError
from ipdmark._text.units import MILLISECOND, SECOND
from ipdmark.detector._messages import Hauls, Pick, Unpick
from ipdmark.detector._watch.backlog import ON_THE_WAY, Backlog
from ipdmark.detector._watch.picker import Counts, Haul, Picker
from ipdmark.detector._watch.session import WatchSession
from ipdmark.detector._watch.watches import MOST_WATCHES, Watches
from tests.unit.captures import T0, pcap, udp_flow
from tests.unit.wrappers import UDP, WRAPPERS, datagram, ethernet, ip

TARGET, OTHER = "203.0.113.77", "203.0.113.78"
ICMP, TCP = 1, 6
CALLER = Caller(0, "root", "ann", None, None, "a-case")


@pytest.fixture
def pick(tmp_path):
    """The frames are a nanosecond apart, and come to the picker in two batches."""

    def picked(frames, address=TARGET, port=None):
        path = tmp_path / "in.pcap"
        path.write_bytes(pcap(enumerate(frames, T0)))
        reader = Reader([str(path)], warn=print)
        picker = Picker(ip_address(address), port, reader.dissector.flow, Counts(5, 1))
        for batch in np.array_split(np.concatenate(list(reader)), 2):
            picker.take(batch)
        haul = picker.haul(Counts(12, 3))
        assert haul.counts == Counts(7, 2)
        again = picker.haul(Counts(12, 3))
        assert (again.flows, len(again.packets), again.left_out) == ([], 0, 0)
        return haul

    return picked


def places(haul):
    return (haul.packets["time"] - T0).tolist()


def udp(source, source_port, destination, destination_port, payload=b""):
    return ip(UDP, datagram(source_port, destination_port, payload), source, destination)


def test_a_port_counts_only_at_the_target_s_end(pick):
    ends = [(TARGET, 443, OTHER, 1), (OTHER, 2, TARGET, 443), (TARGET, 3, OTHER, 443), (OTHER, 443, OTHER, 443)]
    frames = [ethernet(udp(*each)) for each in ends]
    assert places(pick(frames)) == [0, 1, 2]
    assert places(pick(frames, port=443)) == [0, 1]


def test_an_address_is_compared_whole_and_with_its_version(pick):
    addresses = "32.1.13.184", "2001:db8::", "2001:db8::1"  # which begin with the same bytes
    frames = [ethernet(udp(each, 1, each, 2)) for each in addresses]
    assert [places(pick(frames, each)) for each in addresses] == [[0], [1], [2]]


def test_tunnels_and_vlans_tell_flows_apart_and_copies_are_left_out(pick):
    def packet(payload):
        return udp(TARGET, 1, OTHER, 2, payload)

    gre = WRAPPERS["gre"]
    wrapped = ethernet(gre.around(packet(b"a")))
    haul = pick([wrapped, ethernet(packet(b"bb"), 7), ethernet(packet(b"ccc")), ethernet(packet(b"ccc"), sender=2)])
    assert [(flow.vlans, flow.tunnels) for flow in haul.flows] == [((), (gre.tunnel(),)), ((7,), ()), ((), ())]
    assert haul.packets[["flow", "size"]].tolist() == [(0, 29), (1, 30), (2, 31)]


def test_sizes_are_as_the_header_states_and_flags_as_in_the_record(pick):
    acknowledgement = ip(TCP, bytes.fromhex("0001 0002 00000000 00000000 5010 0000 0000 0000"), TARGET)
    cut_short = ip(TCP, acknowledgement[20:] + bytes(1000), TARGET)[:60]
    merged = acknowledgement[:2] + bytes(2) + acknowledgement[4:] + bytes(100)  # with a length of 0
    unreachable = ip(ICMP, bytes([3, 1, 0, 0]), TARGET)
    haul = pick([ethernet(each) for each in (acknowledgement + bytes(6), cut_short, merged, unreachable)])
    assert haul.packets[["size", "flags"]].tolist() == [(40, 0x1001), (1040, 0x1000), (65535, 0x1000), (24, 0x0103)]
    assert (haul.flows[1].icmp_type, haul.flows[1].icmp_code) == (3, 1)
    longest = udp("::1", 1, "::2", 2, bytes(65_527))[:100]
    assert pick([ethernet(longest)], "::1").packets["size"].tolist() == [65535]


def test_a_worker_keeps_to_the_first_flows(pick):
    ports = [*range(MOST_FLOWS + 10, 0, -1), MOST_FLOWS + 10, 1]
    haul = pick([ethernet(udp(TARGET, port, OTHER, 9, bytes(at % 7))) for at, port in enumerate(ports)])
    assert [flow.source_port for flow in haul.flows] == ports[:MOST_FLOWS]
    assert (haul.packets["flow"].tolist(), haul.left_out) == ([*range(MOST_FLOWS), 0], 11)


def haul_of(times=(), flows=0, ports=(), left_out=0, counts=Counts()):  # noqa: B008
    """`ports` name the new flows."""
    packets = np.zeros(len(times), SEEN)
    packets["time"], packets["flow"] = times, flows
    return Haul([udp_flow(port) for port in ports], packets, left_out, counts)


@pytest.mark.parametrize("seed", range(5))
def test_each_packet_is_told_once_in_order_and_as_soon_as_the_slowest_worker_allows(seed):
    rng = np.random.default_rng(seed)
    times = T0 + np.sort(rng.choice(10 * SECOND, 3000, replace=False))
    owners = rng.integers(3, size=len(times))  # each has one flow, with its own number as the port
    backlog, read = Backlog(3, T0), [T0] * 3
    told, ports = [], []
    for now in range(T0, T0 + 12 * SECOND, 10 * MILLISECOND):
        worker = int(rng.choice(3, p=[0.6, 0.35, 0.05]))
        until = max(read[worker] + 1, now - int(rng.integers(50 * MILLISECOND))) if now > T0 else T0
        if until > T0:
            some = times[(owners == worker) & (read[worker] <= times) & (times < until)]
            backlog.add(worker, haul_of(some, ports=[worker] * (read[worker] == T0)), until, now)
            read[worker] = until
        if rng.random() < 0.1:
            answer = backlog.tell(now)
            ports += [flow.source_port for flow in answer.flows]
            told += [(time, ports[flow]) for time, flow, _, _ in answer.packets.tolist()]
            assert (answer.through, answer.left_out) == (max(T0, min(read) - ON_THE_WAY), 0)
            assert told == list(zip(times[times < answer.through].tolist(), owners.tolist(), strict=False))
    assert len(told) == len(times)


def test_a_packet_that_comes_behind_through_is_counted_but_one_from_before_the_watch_is_not():
    backlog, now = Backlog(1, T0), T0 + SECOND
    backlog.add(0, haul_of([T0 - 1, T0], ports=[1]), now, now)
    first = backlog.tell(now)
    assert (first.packets["time"].tolist(), first.left_out) == ([T0], 0)
    backlog.add(0, haul_of([first.through - 1, first.through]), now + 1, now + 1)
    second = backlog.tell(now + 1)
    assert (second.packets["time"].tolist(), second.left_out) == ([first.through], 1)


def test_the_workers_share_the_limits_and_their_counts_add_up():
    backlog, now = Backlog(2, T0), T0 + SECOND
    half = MOST_FLOWS // 2 + 1
    for worker in (0, 1):
        haul = haul_of([T0] * half, range(half), range(half), left_out=3, counts=Counts(10, worker))
        backlog.add(worker, haul, now, now)
    for _ in range(300):
        backlog.add(1, haul_of([T0] * 500, counts=Counts(20, 4)), now, now)
    told = backlog.tell(now)
    assert (len(told.flows), len(told.packets), told.packets["flow"].max()) == (
        MOST_FLOWS,
        MOST_PACKETS,
        MOST_FLOWS - 1,
    )
    assert (told.left_out, told.counts) == (2 * (half + 3) + 300 * 500 - MOST_PACKETS, Counts(30, 4))
    for worker in (0, 1):
        backlog.add(worker, haul_of([now]), now + SECOND, now + SECOND)
    assert backlog.tell(now + SECOND).packets["flow"].tolist() == [0, half]


@pytest.mark.parametrize("step", [-3600 * SECOND, -300 * MILLISECOND, 3600 * SECOND])
def test_it_goes_on_after_the_clock_steps_and_accounts_for_every_packet(step):
    backlog, old = Backlog(2, T0), T0 + 5 * SECOND
    new = old + step
    backlog.add(0, haul_of([old - 2], ports=[1]), old, old)
    backlog.add(1, haul_of(), old, old)
    assert backlog.tell(old).through == old - ON_THE_WAY
    backlog.add(0, haul_of([old - 1]), old, new)  # which was on its way
    backlog.add(0, haul_of([new + 1]), new + SECOND // 10, new + SECOND // 10)
    stalled = backlog.tell(new + SECOND // 10)
    assert stalled.through < min(old, new)
    for worker in (0, 1):
        backlog.add(worker, haul_of(), new + SECOND, new + SECOND)
    told = backlog.tell(new + SECOND)
    assert told.through == new + SECOND - ON_THE_WAY
    assert (told.packets["time"][-1], len(told.packets) + told.left_out) == (new + 1, 3)


def test_the_largest_answer_fits():
    address = ip_address("ffff:" * 7 + "ffff")
    tunnels = (Tunnel("VXLAN-GPE", address, address, 2**32 - 1),) * 5
    leg = Leg.of(Flow(address, 65535, address, 65535, 132, 255, 255, (4095, 4095), tunnels))
    packets = base64.b64encode(np.zeros(MOST_PACKETS, SEEN).tobytes()).decode()
    answer = Packets(through=T0, flows=(leg,) * MOST_FLOWS, packets=packets, seen=0, drops=0)
    assert len(answer.model_dump_json()) < LONGEST_ANSWER


class Worker:
    def __init__(self, has_room=True):
        self.has_room, self.orders = has_room, []

    def offer(self, order):
        self.orders.append(order)
        return self.has_room


def test_watches_are_limited_and_a_worker_drops_one_that_has_ended():
    worker, target = Worker(), Target(address=TARGET, port=443)
    watches = Watches([worker])
    first, second, *_ = [watches.begin(CALLER, target) for _ in range(MOST_WATCHES)]
    assert worker.orders[0] == Pick(first, target.address, 443)
    with pytest.raises(Error, match="16 cases"):
        watches.begin(CALLER, target)
    watches.end(first)
    watches.take(worker, Hauls(0, {first: haul_of(), second: haul_of(ports=[1, 2])}))
    assert worker.orders[MOST_WATCHES:] == [Unpick(first)]
    assert watches.holdings()[0] == Holding(name="a-case", count=2, user="ann")
    assert watches.begin(CALLER, target) not in (first, second)


def test_a_watch_that_a_worker_cannot_be_told_of_is_refused():
    watches = Watches([Worker(), Worker(has_room=False)])
    with pytest.raises(Error, match="has hung"):
        watches.begin(CALLER, Target(address=TARGET))
    assert not watches.holdings()


@pytest.mark.parametrize(
    ("request_", "cause"), [(Tell(), "no target"), (Hold(suspects=[OTHER], hold=SECOND), "router")]
)
def test_a_session_refuses_what_it_cannot_answer(request_, cause):
    events = []
    session = WatchSession(CALLER, Watches([Worker()]), ["lo"], events.append)
    with pytest.raises(UsageError, match=cause):
        session.answer(request_)
    session.close(is_lapsed=False)
    assert not events
