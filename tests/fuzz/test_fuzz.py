"""Bounded, seeded fuzzing of the C parsers under AddressSanitizer and UBSan.

To add a target, write NAME.c beside this file (see target.h) and give NAME its seeds in SEEDS.
IPDMARK_FUZZ_RUNS and IPDMARK_FUZZ_SEED make a longer or a different run.
"""

import os
import shutil
import subprocess
from functools import reduce
from pathlib import Path

import pytest
from scapy.layers import inet6
from scapy.layers.inet import ICMP, IP, TCP, UDP, IPOption_NOP

from tests.unit.captures import ARP, T0, Ng, modified, pcap, udp
from tests.unit.frames import link_headers, nflog
from tests.unit.logs import detection, end, request, start
from tests.unit.queue_messages import error_message, packet_message
from tests.unit.wrappers import WRAPPERS, ethernet

HERE = Path(__file__).parent
ROOT = HERE.parent.parent
GCC = ["gcc", "-std=gnu11", "-O1", "-g", "-Wall", "-Wextra", "-Werror", "-fsanitize=address,undefined"]
GCC += ["-fno-sanitize-recover=all", "-no-pie", f"-I{HERE}", f"-I{ROOT}", f"-I{ROOT}/ipdmark/_c"]
RUNS, SEED = os.environ.get("IPDMARK_FUZZ_RUNS", "300000"), os.environ.get("IPDMARK_FUZZ_SEED", "1")
ETHERNET, RAW_IP, NFLOG = (link.to_bytes(2) for link in (1, 101, 239))


def ip_packets():
    four, six = {"src": "192.0.2.1", "dst": "192.0.2.2"}, inet6.IPv6(src="::1", dst="::2")
    extended = six / inet6.IPv6ExtHdrHopByHop() / inet6.IPv6ExtHdrRouting() / inet6.IPv6ExtHdrFragment(m=1)
    packets = [IP(**four, flags=1) / UDP(), IP(**four, options=[IPOption_NOP()]) / TCP(), IP(**four) / ICMP()]
    return [bytes(packet) for packet in (*packets, six / inet6.ICMPv6EchoRequest(), extended / UDP())]


def frames():
    """Each follows two bytes that give its link type."""
    packets = {4: ip_packets()[0], 6: ip_packets()[-1]}
    for version, packet in packets.items():
        yield from (link.to_bytes(2) + header + packet for link, header in link_headers(version))
        yield from (ETHERNET + ethernet(wrapper.around(packet, version)) for wrapper in WRAPPERS.values())
    for carried in (ARP, ARP[:12] + bytes.fromhex("0026 424203 00"), ARP[:12] + bytes.fromhex("8100 0005 88cc") + ARP):
        yield from (ETHERNET + bytes(12) + bytes.fromhex(f"8847 00010140 {mac}") + carried[1:] for mac in (48, 60))
    yield NFLOG + nflog(0x0800, 10**9) + packets[4]
    yield RAW_IP + reduce(lambda inner, wrapper: wrapper.around(inner), list(WRAPPERS.values())[::4], packets[4])


def captures():
    for endian in "<>":
        yield pcap([(T0, udp()), (T0 + 1, b"")], endian, nano=endian == "<")
        yield modified([(T0, udp())], endian) + pcap([(T0, b"")]) + Ng(endian).section() + pcap([])
        ng = Ng(endian)
        yield pcap([], endian) + bytes(17) + pcap([(T0, b"frame")] * 4, endian)[24:]
        yield ng.section() + ng.interface() + bytes(13) + 4 * ng.packet(T0, b"frame")
        for interface in (ng.interface(1, 6, snaplen=20), ng.interface(1, 12, -3), ng.interface(1, 170, 5)):
            packets = ng.packet(T0, b"frame", comment=b"x") + ng.old_packet(5, b"") + ng.simple_packet(b"frame")
            yield ng.section() + interface + packets + ng.block(5, b"")


def queue_messages():
    return [error_message(2), *(packet_message(1, packet) for packet in ip_packets())]


def log_lines():
    ladder = {"ladder_seconds": [0.012, 1e-3], "max_dwell_seconds": 0.1, "src_ip": "2001:db8::1"}
    return [line.encode() for line in (start(0) + request(0, reason="\0"), end(0, 9, **ladder), detection(5))]


SEEDS = {"ip": ip_packets, "link": frames, "capture": captures, "netlink": queue_messages, "outline": log_lines}


@pytest.fixture(scope="module")
def driver(tmp_path_factory):
    if not shutil.which("gcc"):
        pytest.skip("gcc is not installed")
    built = tmp_path_factory.mktemp("fuzz") / "driver.o"
    subprocess.run([*GCC, "-c", HERE / "driver.c", "-o", built], check=True)
    return built


def fuzz(driver, source, seeds, folder):
    subprocess.run([*GCC, "-fsanitize-coverage=trace-pc", source, driver, "-o", folder / "fuzzer"], check=True)
    names = []
    for number, seed in enumerate(seeds):
        names.append(f"seed{number}")
        (folder / names[-1]).write_bytes(seed)
    return subprocess.run([folder / "fuzzer", SEED, RUNS, *names], cwd=folder, capture_output=True, text=True)


@pytest.mark.parametrize("name", SEEDS)
def test_a_parser_survives(driver, name, tmp_path):
    done = fuzz(driver, HERE / f"{name}.c", SEEDS[name](), tmp_path)
    assert done.returncode == 0, f"{done.stderr}\nreplay: {tmp_path}/fuzzer 0 0 {tmp_path}/failure"
    from_seeds, in_all = map(int, done.stdout.split())
    assert in_all > from_seeds > 0, "mutation reached no new code"


@pytest.mark.parametrize(
    ("fault", "report"), [("data[size]", "heap-buffer-overflow"), ("1 << data[1]", "shift exponent")]
)
def test_the_fuzzer_finds_a_planted_fault(driver, fault, report, tmp_path):
    (tmp_path / "planted.c").write_text(f"""
        #include "target.h"
        volatile int sink;
        void target(const uint8_t *data, size_t size) {{
            if (size > 2 && data[0] == 'x') {{ sink = 1; if (data[1] == 'y') sink = {fault}; }}
        }}""")
    done = fuzz(driver, tmp_path / "planted.c", [b"abcd"], tmp_path)
    assert done.returncode != 0 and report in done.stderr
    assert (tmp_path / "failure").read_bytes().startswith(b"xy")
