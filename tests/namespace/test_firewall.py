"""The embedder beside the operator's firewall, under numbered traffic."""

import re
import signal
import socket
import time
from functools import partial

import pytest

from lab import daemons
from lab.host import wait_for
from lab.network import GATEWAY, INSIDE, IPTABLES, MONITOR, OUTSIDE
from lab.traffic import Stream
from tests.namespace.checks import QUEUE, SELECT, TAG, crash, decodes, ip, iptables, nft, our_rules
from tests.unit.commands import run

LAST = 2**31 - 1  # the highest priority that a base chain can have
PROXY = 3128  # a port on the router

pytestmark = pytest.mark.lab(nat=False)  # no rule of any kind, and so no conntrack


def base_chain(name, hook, priority, rules="", family="inet", kind="filter"):
    return f"table {family} {name} {{\n chain c {{\n type {kind} hook {hook} priority {priority};\n {rules}\n }}\n}}"


def masquerading(family="ip"):
    return base_chain("theirs", "postrouting", "srcnat", 'oifname "wan" masquerade random', family, "nat")


def tracked(lab):
    """The IP versions in which conntrack takes up a new flow."""
    port = 7000 + time.monotonic_ns() // 1000 % 50_000  # another at each call, since old entries linger
    for version, family in ((4, socket.AF_INET), (6, socket.AF_INET6)):
        lab.router.socket(family, socket.SOCK_DGRAM).sendto(b"", (MONITOR[version], port))
    entries = lab.router.run("cat", "/proc/net/nf_conntrack").stdout
    return {int(version) for version in re.findall(rf"^ipv(\d).* dport={port} ", entries, re.MULTILINE)}


def guards(lab):
    """How many of our rules ask conntrack."""
    return sum("ct state" in rule for rule in our_rules(lab))


def backlog(lab, embedder, version=4, **options):
    """An embedder, and a stream of which it holds many packets."""
    marker = embedder([dict(SELECT[0])], "200ms", rule="burst", budget="200ms").start()
    stream = Stream(lab, 5001, version=version, gap=0.002, count=30_000, **options)
    wait_for(lambda: marker.metric("held_packets") > 30, "a backlog")
    return marker, stream


def drop_by_policy(lab, hook):
    iptables(lab, f"-t security -A {hook} -p udp --dport 5001 -j ACCEPT", f"-t security -P {hook} DROP")


def drop_in_legacy_security(lab, hook):
    iptables(lab, f"-t security -A {hook} -p udp --dport 5002 -j DROP", tool="iptables-legacy")


def drop_in_the_very_last_chain(lab, hook):
    nft(lab, base_chain("theirs", hook.lower(), LAST, "udp dport 5002 drop"))


def drop_after_nat(lab, _):
    nft(lab, base_chain("theirs", "postrouting", 300, "udp dport 5002 drop"))


@pytest.mark.parametrize("early", [True, False], ids=["before the start", "after it"])
@pytest.mark.parametrize("drop", [drop_by_policy, drop_in_legacy_security, drop_in_the_very_last_chain, drop_after_nat])
def test_what_the_operator_drops_is_dropped(lab, embedder, drop, early):
    if early:
        drop(lab, "FORWARD")
    marker = embedder(SELECT).start()
    if not early:
        drop(lab, "FORWARD")
    allowed, dropped = (Stream(lab, port, gap=0.005, count=40) for port in (5001, 5002))
    assert allowed.wait().intact and marker.metric("dwell_seconds_sum") > 0.05
    dropped.stop_sending()
    marker.stop()
    assert dropped.sent and not dropped.received


def test_the_routers_own_packets_meet_a_last_chain_too(lab, embedder):
    drop_in_the_very_last_chain(lab, "OUTPUT")
    marker = embedder(SELECT).start()
    allowed, dropped = (Stream(lab, port, gap=0.005, count=40, source=lab.router) for port in (5001, 5002))
    assert allowed.wait().intact and marker.metric("dwell_seconds_sum") > 0.05 and not dropped.received


@pytest.mark.both_engines
def test_a_packet_that_the_operators_own_rule_queues_still_meets_the_later_tables(lab, embedder):
    iptables(lab, f"-t mangle -A FORWARD -p udp -j NFQUEUE --queue-num {QUEUE}")
    iptables(lab, "-A FORWARD -p udp --dport 5002 -j DROP")
    embedder(SELECT).start()
    allowed, dropped = (Stream(lab, port, gap=0.005, count=40) for port in (5005, 5002))
    assert allowed.wait().intact and not dropped.received


def test_the_operators_rules_apply_exactly_as_before(lab, embedder):
    def hits():
        saved = lab.router.run("iptables-save", "-c").stdout.splitlines()
        return [int(line[1:].split(":")[0]) for line in saved if "--comment theirs" in line]

    iptables(
        lab,
        "-A FORWARD -p udp --dport 5002 -j DROP",
        "-A FORWARD -j ACCEPT",
        f"-t nat -I POSTROUTING -p udp --dport 5001 -j SNAT --to-source {OUTSIDE[4]}:4444",
        "-t mangle -A POSTROUTING -p udp -j TTL --ttl-set 7",
    )
    lab.monitor.run("iptables", "-A", "INPUT", "-p", "udp", "-m", "ttl", "!", "--ttl-eq", 7, "-j", "DROP")
    marker = embedder(SELECT).start()
    for table, chain in [("mangle", "FORWARD"), ("mangle", "POSTROUTING"), ("security", "FORWARD")]:
        iptables(lab, f"-t {table} -A {chain} -p udp --dport 5001 -m comment --comment theirs")
    allowed, dropped = Stream(lab, 5001), Stream(lab, 5002)
    assert decodes(lab) == TAG
    delivery = allowed.finish()
    assert delivery.intact and allowed.sources == {(OUTSIDE[4], 4444)}
    assert hits() == [delivery.sent] * 3
    assert not dropped.received and [event["dest_port"] for event in marker.events("mark_start")] == [5001]
    assert marker.metric("firewall_repairs_total") == 0


def test_checks_repairs_and_the_clean_up_work_beside_native_rules(lab, embedder):
    iptables(lab, "-t security -A FORWARD -j ACCEPT")
    nft(lab, "insert rule ip security FORWARD ct state invalid drop")
    theirs = lab.router.run("nft", "--stateless", "list", "ruleset").stdout
    marker = embedder(SELECT).start()
    rules, stream = our_rules(lab), Stream(lab, 5001)
    damages = [
        "flush chain ip ipdmark_1978 forward",
        "flush chain ip6 ipdmark_1978 hand_over",
        "insert rule ip ipdmark_1978 select_0 accept",
        "flush table ip ipdmark_1978",
        "add table ip ipdmark_1978 { flags dormant; }",
        "delete table ip6 ipdmark_1978",
    ]
    for repairs, damage in enumerate(damages, 1):
        nft(lab, damage)
        wait_for(lambda repairs=repairs: marker.metric("firewall_repairs_total") == repairs, f"a repair of: {damage}")
        assert our_rules(lab) == rules and marker.metric("firewall_rules_present")
    assert decodes(lab) == TAG
    stream.finish()
    marker.stop()
    assert lab.router.run("nft", "--stateless", "list", "ruleset").stdout == theirs


def test_each_family_is_tracked_only_while_the_operator_tracks_it(lab, embedder):
    assert tracked(lab) == set()
    nft(lab, masquerading())
    marker, stream = backlog(lab, embedder, version=6)
    assert tracked(lab) == {4} and guards(lab) == 1
    for port in (6000, 6001):
        marker.settings["select"][1:] = [{"name": "more", "source": INSIDE[4], "destination_port": port}]
        marker.reload()
        stream.go_on(100)

    nft(lab, "table ip6 more { chain c { ct state new; }; }")
    wait_for(lambda: guards(lab) == 3, "the rule for IPv6")
    stream.go_on(100)
    nft(lab, "flush table ip6 more")
    wait_for(lambda: guards(lab) == 2 and tracked(lab) == {4}, "IPv6 conntrack to go")
    wait_for(lambda: marker.metric("held_packets") > 30, "marking to go on")
    marker.stop()
    assert stream.finish().lost == 0 and tracked(lab) == {4}


@pytest.mark.parametrize("own", [False, True], ids=["forwarded", "the router's own"])
def test_base_chains_that_are_added_while_packets_are_held_change_nothing(lab, embedder, own):
    marker, stream = backlog(lab, embedder, source=lab.router if own else None)
    for number, priority in enumerate([-300, 0, 0, 500, LAST]):
        nft(lab, base_chain(f"t{number}", "output" if own else "forward", priority))
        assert marker.metric("maybe_reordered_packets_total") == 0 or priority == LAST
        stream.go_on(70)
    delivery = stream.finish()
    assert delivery.intact and marker.metric("packets_total") == delivery.sent


@pytest.mark.parametrize("managed", [False, True], ids=["the operator's rules", "ours, beside a last chain"])
def test_where_a_new_base_chain_can_reorder_packets_they_are_counted(lab, embedder, managed):
    if managed:
        nft(lab, base_chain("last", "forward", LAST))
    else:
        iptables(lab, f"-t security -A FORWARD -p udp -j NFQUEUE --queue-num {QUEUE} --queue-bypass")
    marker, stream = backlog(lab, partial(embedder, manage_firewall=managed))
    nft(lab, "table inet theirs { chain plain { accept; }; }")
    stream.go_on(200)
    assert marker.metric("maybe_reordered_packets_total") == 0
    nft(lab, base_chain("theirs", "forward", -300))
    wait_for(lambda: "may have reordered" in marker.log(), "the warning")
    stream.go_on(200)
    delivery = stream.finish()
    held_twice = marker.metric("packets_total") - delivery.sent
    assert delivery.lost == 0 and held_twice <= marker.metric("maybe_reordered_packets_total") < delivery.sent


@pytest.mark.parametrize("nat", ["native", "iptables", "iptables-legacy", "added later"])
@pytest.mark.parametrize("version", [4, 6])
def test_a_new_connections_first_packets_keep_one_nat_port(lab, embedder, nat, version):
    if nat == "native":
        nft(lab, masquerading("inet"))
    elif nat != "added later":
        tool = nat.replace("iptables", IPTABLES[version])
        iptables(lab, "-t nat -A POSTROUTING -o wan -j MASQUERADE --random-fully", tool=tool)
    marker = embedder([{"source": INSIDE[version]}]).start()
    if nat == "added later":
        nft(lab, masquerading("inet"))
        wait_for(lambda: guards(lab), "the rule")
    marker.process.send_signal(signal.SIGSTOP)  # the widest that the race can be
    streams = [Stream(lab, port, version=version, gap=0, count=10) for port in range(6000, 6010)]
    wait_for(lambda: all(stream.sent == 10 for stream in streams), "the bursts")
    marker.process.send_signal(signal.SIGCONT)
    assert all(stream.finish().intact and len(stream.sources) == 1 for stream in streams)
    assert all(address == OUTSIDE[version] for stream in streams for address, _ in stream.sources)


@pytest.mark.parametrize("tool", ["iptables", "iptables-legacy"])
def test_the_first_releases_rules_are_removed_and_the_operators_own_stay(lab, embedder, tool):
    """As a crash of that release left them."""
    for each in (tool, tool.replace("ip", "ip6", 1)):
        for chain in ("IPDMARK-1978-0", "IPDMARK-7-12", "TO-IPDMARK-9-0"):
            queue = chain.split("-")[-2]
            rules = f"-N {chain}", f"-A {chain} -j NFQUEUE --queue-num {queue} --queue-bypass"
            jumps = (f"-A {hook} -p udp --dport {6000 + int(queue)} -j {chain}" for hook in ("FORWARD", "OUTPUT"))
            iptables(lab, *(f"-t security {rule}" for rule in (*rules, *jumps)), tool=each)
    if tool == "iptables":
        nft(lab, "insert rule ip security FORWARD ct state invalid drop")
    stream = Stream(lab, 5001)
    embedder(SELECT).start()
    assert decodes(lab) == TAG and stream.finish().intact
    listing = ["nft list ruleset"] if tool == "iptables" else ["iptables-legacy-save", "ip6tables-legacy-save"]
    listed = "".join(lab.router.run(*command.split()).stdout for command in listing)
    assert set(re.findall(r"[\w-]*IPDMARK[\w-]*", listed)) == {"TO-IPDMARK-9-0"}


@pytest.mark.parametrize("prefix", [[], ["setpriv", "--reuid=1", "--inh-caps=+net_admin", "--ambient-caps=+net_admin"]])
def test_a_stop_drops_nothing_that_another_queue_holds(lab, prefix):
    """Only root can list the queues; another user must ask for each."""
    other, stream = backlog(lab, partial(daemons.embedder, lab, queue=60_000))
    theirs = our_rules(lab)
    marker = daemons.embedder(lab, [{"destination_port": 9}], metrics="off").start()
    cleanup = *prefix, marker.command[0], "--cleanup"
    crash(marker)
    lab.router.run(*cleanup)
    stream.go_on(200)
    assert stream.finish().intact
    assert not any("jump" in rule or "queue" in rule for rule in set(our_rules(lab)).difference(theirs))
    crash(other)
    lab.router.run(*cleanup)
    assert not our_rules(lab)


def test_the_printed_rules_serve_an_operator_who_manages_the_firewall(lab, embedder):
    marker = embedder([{**SELECT[0], "exclude_port": 5002}], manage_firewall=False)
    for rule in re.findall(r"^#   (.*)", lab.router.run(*marker.command, "--check").stdout, re.MULTILINE):
        lab.router.run(*rule.split())
    marker.start()
    streams = Stream(lab, 5001, version=6), Stream(lab, 5002)
    assert decodes(lab) == TAG and all(stream.finish().intact for stream in streams)
    marker.stop()
    assert len(marker.events("mark_start")) == 1 and not our_rules(lab)
    assert "TO-IPDMARK-1978-0" in lab.router.run("iptables-save").stdout


DIVERSIONS = {
    "redirect": base_chain("theirs", "prerouting", "dstnat", f"udp dport 5001 redirect to {PROXY}", "ip", "nat"),
    "DNAT": base_chain("theirs", "prerouting", "dstnat", f"udp dport 5001 dnat to {GATEWAY[4]}:{PROXY}", "ip", "nat"),
    "tproxy": base_chain("theirs", "prerouting", "mangle", f"udp dport 5001 tproxy to :{PROXY} meta mark set 1", "ip"),
}


@pytest.mark.parametrize("diversion", DIVERSIONS.values(), ids=DIVERSIONS)
def test_traffic_that_a_proxy_on_the_router_takes_is_counted_and_explained(lab, embedder, diversion):
    proxy = lab.router.socket(socket.AF_INET, socket.SOCK_DGRAM)
    proxy.setsockopt(socket.SOL_IP, socket.IP_TRANSPARENT, 1)
    proxy.bind(("", PROXY))
    proxy.settimeout(10)
    ip(lab.router, "rule add fwmark 1 table 100", "route add local default dev lo table 100")
    nft(lab, diversion)
    marker = embedder([{"destination": MONITOR[4], "destination_port": 5001, "out_interface": "wan"}]).start()
    lab.inside.socket(socket.AF_INET, socket.SOCK_DGRAM).sendto(b"", (GATEWAY[4], 5001 if "tproxy" in diversion else 9))
    assert marker.metric("unmarked_packets_total", reason="redirected") == 0 and not marker.status()["warnings"]
    Stream(lab, 5001, gap=0.002, count=20)
    numbers = []
    while len(numbers) < 20:
        if message := proxy.recv(200):  # the empty one, for the router itself, may have come here too
            numbers.append(int.from_bytes(message[:4]))
    assert numbers == list(range(20))
    assert marker.metric("unmarked_packets_total", reason="redirected") == 20
    wait_for(lambda: "redirected to a program" in marker.log(), "the warning")
    shown = run("ipdmark", "status", "--socket", marker.settings["status_socket"]).stdout
    assert "20 redirected" in shown
    assert "warning: selected packets are redirected" in shown


@pytest.mark.both_engines
def test_the_routers_own_traffic_is_selected_by_the_interface_that_it_really_leaves_by(lab, embedder):
    """Without its mark, it would leave by `lan`."""
    nft(lab, base_chain("theirs", "output", "mangle", "udp dport 5001-5002 meta mark set 1", "ip", "route"))
    ip(lab.router, f"route add {MONITOR[4]} dev lan src {OUTSIDE[4]}")
    ip(lab.router, "rule add fwmark 1 table 100", f"route add {MONITOR[4]} dev wan table 100")
    marker = embedder([{"destination_port": 5001, "tag": TAG}]).start()
    streams = [Stream(lab, port, source=lab.router, gap=0.005, count=20_000) for port in (5001, 5002)]
    streams[0].go_on(20)
    marker.settings["select"][0]["out_interface"] = "wan"
    marker.settings["select"].append({"name": "wrong way", "destination_port": 5002, "out_interface": "lan"})
    marker.reload()
    assert decodes(lab) == TAG and all(stream.finish().intact for stream in streams)
    assert {event["dest_port"] for event in marker.events("mark_start")} == {5001}


def test_an_interface_that_is_not_there_is_warned_of_until_it_is(lab, embedder):
    marker = embedder([{"in_interface": ["lan", "la+", "tun+"], "out_interface": "wna"}])
    checked = lab.router.run(*marker.command, "--check").stdout
    marker.start()
    for text in (checked, marker.log(), " ".join(marker.status()["warnings"])):
        assert re.findall(r"no interface here is called (\S+);", text) == ["tun+", "wna"]
    lab.router.connect("wna", lab.monitor, "other")
    wait_for(lambda: len(marker.status()["warnings"]) == 1, "the warning to go")


def test_selectors_of_every_shape_make_rules_that_name_the_same_flows_as_the_daemon(lab):
    selectors = [
        {
            "source": ["192.0.2.0/24", "192.0.2.2", "2001:db8::/32"],
            "destination_port": ["5001-5002", 5002, "5002-5003"],
        },
        {"protocol": ["udp", 253], "exclude_port": ["5004-5006", 5005], "in_interface": ["lan", "x+"]},
        {"destination": "::/0", "exclude_port": 5004, "exclude_source": "2001:db8:9::/48"},
        {
            "destination_port": 5004,
            "exclude_source": list(INSIDE.values()),
            "exclude_destination": ["::9", "192.0.2.9"],
        },
    ]
    marker = daemons.embedder(lab, selectors).start()
    kinds = [
        (5003, "udp", 6),
        (5004, "udp", 4),
        (5004, "udp", 6),
        (5005, "udp", 6),
        (5007, "udp", 4),
        (1, "portless", 4),
    ]
    assert all(stream.wait().intact for stream in [Stream(lab, *kind, count=10) for kind in kinds])
    marked = {(event.get("dest_port"), event["mark_start"]["selector"]) for event in marker.events("mark_start")}
    assert marked >= {(5003, "s0"), (5005, "s2"), (5007, "s1"), (None, "s1")}
    assert 5004 not in dict(marked) and marker.metric("unmarked_packets_total", reason="not_selected") == 0
