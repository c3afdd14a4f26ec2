"""Packet times and delays as people save them give the clean file's result, or a message."""

import gzip
import json

import pytest

from ipdmark import Error
from ipdmark._plan import sheet
from ipdmark._plan.delays import read_delays
from ipdmark._plan.traces import read_flows

TIMES = [0, 20_500_000, 1_250_000_001]
CLEAN = "time_s,length\n0.0,60\n0.0205,60\n1.250000001,60\n"
DELAYS = [12_500_000, 13_250_000, 1_100_000_000]


@pytest.fixture
def saved(tmp_path):
    def save(content, name="input.csv"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(tmp_path / name)

    return save


def flows_of(*paths, warn=pytest.fail):
    return {name: times.tolist() for name, times in read_flows(paths, warn).items()}


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace("\n", "\n\n,\n"),
        "Packet times, café\n".encode("cp1252") + CLEAN.encode(),
        "Packet times\nsep=,\n" + CLEAN + "# the end\n",
        "# " + CLEAN,
        CLEAN.replace("0.0205", "time_s,length\n0.0205"),
        "time_s\n0,0\n0,0205\n1,250000001\n",
        "Length;Time (ms)\n60;0\n60;20,5\n60;1.250,000001\n",
        'Time [µs],Length\n0,60\n"20,500",60\n"1,250,000.001",60\n',
        "time,length\nms,bytes\n0,60\n20.5,60\n1250.000001,60\n",
        "time\n0 s\n20.5 ms\n1250000001ns\n",
        "1800000000.0\n1800000000.0205\n1800000001.250000001\n",
        "timestamp\n1800000000000000000\n1800000000020500000\n1800000001250000001\n",
        "frame.time_relative\n0\n2.05E-02\n1.250000001\n",
    ],
)
def test_packet_times_in_any_spelling(saved, content):
    assert flows_of(saved(content)) == {"input.csv": TIMES}


def test_iso_times_keep_their_zones(saved):
    text = "time\n2026-03-29T01:59:59.9+01:00\n2026-03-29T03:00:00.1+02:00\n"
    assert flows_of(saved(text)) == {"input.csv": [0, 200_000_000]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("length\n60\n", 'no heading like "time_s"'),
        ("time\n0\n20\n", "line 2: '0' has no unit"),
        ("0,5\n1,25\n", "one number or two"),
        ("time_s,length\n0,5,60\n1,25,60\n", "line 2: 3 cells under 2 headings"),
        ('time_ms,length\n"1,250",60\n"2,500",60\n', "decimals or thousands"),
        ("time_ms;length\n0,5;60\n1.25;60\n", "line 3: '1.25' does not have the decimal mark"),
        ("time_s,arrival_s\n1,2\n", "both 'time_s' and 'arrival_s'"),
        ("time_s,length\n1,60\n,60\n", "line 3: the time is missing"),
        ("time_s,length\n#DIV/0!,60\n1,60\n", "line 2: '#DIV/0!' is not a number"),
        ("time_s\n1\n1e30\n", "line 3: '1e30' is too large"),
        ("time (µs)\n1.5\n".encode("cp1252"), "the unit in .* is not UTF-8"),
    ],
)
def test_unclear_packet_times_are_refused_with_the_cause(saved, content, message):
    with pytest.raises(Error, match=message):
        flows_of(saved(content))


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("Time\n0.0\n0.5\n", "read as seconds"),
        ("time_s\n0.5\n0.0\n", "out of order"),
        ("flow,time_s\ncall,0\ncall,0.5\nCall,1\n", "spell them alike"),
    ],
)
def test_a_guess_is_never_silent(saved, content, warning):
    warnings = []
    assert [0, 500_000_000] in flows_of(saved(content), warn=warnings.append).values()
    assert len(warnings) == 1 and warning in warnings[0]


def test_flows_are_never_spliced(saved):
    both = saved("time_ms,ip.src,udp.srcport\n0,a,1\n1,a,2\n5,a,1\n8,a,2\n")
    assert flows_of(both) == {"a 1": [0, 5_000_000], "a 2": [0, 7_000_000]}
    assert list(flows_of(saved(CLEAN, "x/f.csv"), saved(CLEAN, "y/f.csv")).values()) == [TIMES, TIMES]


def test_text_beyond_the_limit_is_refused(saved, monkeypatch):
    monkeypatch.setattr(sheet, "MAX_BYTES", 1 << 20)
    with pytest.raises(Error, match="limit of 1 MiB"):
        flows_of(saved(gzip.compress(b"0\n" * (1 << 20))))


def irtt(*delays):
    sent = [{"client": {"send": {"wall": 10**18, "monotonic": 10**7 * n}}} for n in range(len(delays))]
    trips = [{"timestamps": stamps, "delay": delay} for stamps, delay in zip(sent, delays, strict=True)]
    return json.dumps({"version": {"irtt": "0.9.0"}, "round_trips": trips})


IPUTILS = """PING 192.0.2.1 (192.0.2.1) 56(84) bytes of data.
64 bytes from 192.0.2.1: icmp_seq=1 ttl=64 time=12.5 ms
64 bytes from 192.0.2.1: icmp_seq=1 ttl=64 time=99.0 ms (DUP!)
From 192.0.2.9 icmp_seq=2 Destination Host Unreachable
64 bytes from 192.0.2.1: icmp_seq=3 ttl=64 time=13.25 ms
64 bytes from 192.0.2.1: icmp_seq=4 ttl=64 time=1100 ms

--- 192.0.2.1 ping statistics ---
4 packets transmitted, 3 received, +1 duplicates, +1 errors, 25% packet loss, time 3004ms
rtt min/avg/max/mdev = 12.500/306.188/1100.000/459.653 ms
"""


@pytest.mark.parametrize(
    "content",
    [
        "delay_ms\n12.5\n13.25\n1100\n",
        "Path test\n\nProbe;RTT (s)\n1;0,0125\n2;\n3;0,01325\n4;1,1\n".encode("utf-16"),
        "12.5ms\n13.25ms\n1.1s\n",
        IPUTILS,
        IPUTILS.replace("icmp_seq", "seq").encode("utf-16"),
        IPUTILS.replace("time=", "Zeit=").replace("12.5 ", "12,5 "),
        irtt(*({"rtt": 1, "send": delay} for delay in DELAYS), {}),
        gzip.compress(irtt({}, *({"rtt": delay} for delay in DELAYS)).encode(), mtime=0),
    ],
)
def test_delays_in_any_format(saved, content):
    assert read_delays(saved(content), pytest.fail).delays.tolist() == DELAYS


def test_stamped_replies_are_put_in_the_order_sent(saved):
    text = "[100.30] 64 bytes: icmp_seq=2 ttl=9 time=100 ms\n[100.40] 64 bytes: icmp_seq=1 ttl=9 time=300 ms\n"
    delays, times = read_delays(saved(text), pytest.fail)
    assert (delays.tolist(), times.tolist()) == (
        [300_000_000, 100_000_000],
        [100_100_000_000, 100_200_000_000],
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("delay\n12.5\n", "'12.5' has no unit"),
        ("rtt_ms,owd_ms\n2,1\n", "both 'rtt_ms' and 'owd_ms'"),
        (IPUTILS.splitlines()[0], "no reply with a time"),
        (irtt({"rtt": 1})[:-3], "line 1: not JSON"),
        ('{"end": {}}', "irtt client"),
        (irtt({"rtt": 12.5}), "whole nanoseconds"),
    ],
)
def test_unclear_delays_are_refused_with_the_cause(saved, content, message):
    with pytest.raises(Error, match=message):
        read_delays(saved(content), pytest.fail)
