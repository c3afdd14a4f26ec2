"""`ipdmark select` on a running embedder, under numbered traffic."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from datetime import UTC, datetime

import pytest

from ipdmark import Error
from ipdmark._daemon.status import command
from ipdmark._text.times import parse_timestamp
from ipdmark._text.units import SECOND
from lab import daemons
from lab.host import wait_for
from lab.network import INSIDE, MONITOR, ROOT
from lab.traffic import Stream
from tests.namespace.checks import NOBODY, QUEUE, TAG, crash, decodes, iptables, nft, our_rules, packets_by_port

HOST = "--source", INSIDE[4]


def listed(marker):
    return {each["name"]: each for each in json.loads(marker.select("list", "--json").stdout)}


def at_least(marker, kind, count):
    """Waits for this many events of a kind, and gives all of them."""
    wait_for(lambda: len(marker.events(kind)) >= count, f"{count} of {kind}")
    return marker.events(kind)


def changes(marker, count):
    return [(event["selector"]["action"], event["selector"]["name"]) for event in at_least(marker, "selector", count)]


def marks(marker, kind, count):
    return [(event["dest_port"], event[kind]["selector"]) for event in at_least(marker, kind, count)]


def harmed(streams):
    """Ends the streams, and gives the deliveries that were not intact, by port."""
    deliveries = {stream.port: stream.finish() for stream in streams}
    return {port: delivery for port, delivery in deliveries.items() if not delivery.intact}


def stand_in_for_nft(lab, script):
    """An environment in which `nft` is this shell script. There, $NFT is the real one."""
    program = lab.folder / "nft"
    program.write_text(f"#!/bin/sh\nNFT={shutil.which('nft')}\n{script}\n")
    program.chmod(0o755)
    return {"PATH": f"{lab.folder}:{os.environ['PATH']}"}


def add(marker, duration="1h", **select):
    return command(str(marker.settings["status_socket"]), {"action": "add", "select": select, "duration": duration})


@pytest.mark.parametrize(("kind", "version"), [("tcp", 4), ("udp", 6)])
def test_an_idle_router_marks_an_open_connection_on_demand_and_is_idle_again(lab, embedder, kind, version):
    marker, stream = embedder([]).start(), Stream(lab, 5001, kind, version)
    marker.reload()
    stream.go_on(10)
    assert not our_rules(lab) and listed(marker) == {} and "reload failed" not in marker.log()

    words = "--source", INSIDE[version], "--protocol", kind, "--tag", TAG, "--for", "10min", "--reason", "ticket\x1b 1"
    assert f"added {INSIDE[version]}, until" in marker.select("add", *words).stdout
    assert decodes(lab) == TAG
    assert marker.metric("on_demand_selectors") == 1 and marker.metric("packets_total", selector="on_demand") > 50
    assert "ticket\\x1b 1" in marker.select("list").stdout and INSIDE[version] not in marker.scrape()

    marker.select("remove", INSIDE[version], "--reason", "done")
    assert not our_rules(lab), "even an empty base chain costs every packet"
    assert marks(marker, "mark_end", 1) == marks(marker, "mark_start", 1) == [(5001, INSIDE[version])]
    stream.go_on(10)
    assert stream.finish().intact
    added, removed = (event["selector"] for event in marker.events("selector"))
    assert (added["action"], added["user"], added["uid"], added["reason"]) == ("add", "root", 0, "ticket\x1b 1")
    assert added["select"]["source"] == [f"{INSIDE[version]}/{32 if version == 4 else 128}"]
    assert (removed["action"], removed["reason"]) == ("remove", "done")


def test_changes_disturb_no_other_flow(lab, embedder):
    resting = {"destination_port": 5002, "mark_for": "1s", "rest_for": "1h"}
    marker = embedder([{"destination_port": 5001}, resting], "40ms", rule="burst").start()
    add(marker, destination_port=5003)
    streams = [Stream(lab, port, gap=0.004, count=50_000) for port in range(5001, 5006)]

    def seen_of_the_resting():
        """Its count of packets, or 0 if that still grows."""
        before = packets_by_port(marker).get(5002)
        streams[1].go_on(20)
        return before if before == packets_by_port(marker).get(5002) else 0

    seen = wait_for(seen_of_the_resting, "a rest")
    for _ in range(5):
        name = add(marker, source=INSIDE[4], destination_port=5004)["selector"]["name"]
        streams[3].go_on(20)
        marker.select("remove", name)
    assert seen_of_the_resting() == seen
    assert {port for port, _ in marks(marker, "mark_end", 5)} == {5004}
    assert 5005 not in packets_by_port(marker)
    assert not harmed(streams)
    assert marker.metric("lost_packets_total") == marker.metric("firewall_repairs_total") == 0


def test_a_flow_that_loses_its_rule_overtakes_no_packet_that_is_still_in_the_queue(lab):
    """This `nft` freezes the daemon around each change, so that packets which are queued meanwhile stay there."""
    slow = 'text=$(cat); kill -STOP $PPID; sleep 0.05; echo "$text" | $NFT "$@"; sleep 0.05; kill -CONT $PPID'
    marker = daemons.embedder(lab, [{"destination_port": 5002}]).start(stand_in_for_nft(lab, slow))
    name = add(marker, destination_port=5001)["selector"]["name"]
    streams = [Stream(lab, port) for port in (5001, 5002)]
    marks(marker, "mark_start", 2)
    marker.select("remove", name)
    marker.settings["select"] = []
    marker.reload()
    assert not harmed(streams)


def test_a_request_takes_over_a_resting_flow_and_hands_it_back(lab, embedder):
    marker = embedder([{"source": "192.0.2.0/24", "protocol": "udp", "mark_for": "100ms", "rest_for": "1h"}]).start()
    stream = Stream(lab, 5001)
    wait_for(lambda: "192.0.2.2 . " in lab.router.run("nft", "list set ip ipdmark_1978 resting").stdout, "a rest")
    add(marker, source=INSIDE[4], protocol="udp", tag=TAG)
    add(marker, source="192.0.2.0/25", protocol="udp", tag=7)  # later, but wider
    assert decodes(lab) == TAG
    marker.select("remove", INSIDE[4])
    marks(marker, "mark_start", 3)
    (wide,) = listed(marker)
    marker.select("remove", wide)
    assert [name for _, name in marks(marker, "mark_start", 4)] == ["s0", INSIDE[4], wide, "s0"]
    assert stream.finish().intact


def test_selectors_outlast_a_reload_and_a_crash_and_end_on_time(lab):
    marker, stream = daemons.embedder(lab, [], budget="50ms").start(), Stream(lab, 5001)
    marker.select("add", *HOST, "--protocol", "udp", "--for", "1h", "--name", "long")
    marker.select("add", "--protocol", "udp", *HOST, "--for", "2h")
    marker.select("add", *HOST, "--protocol", "udp", "--for", "1s")
    assert changes(marker, 3) == [("add", "long"), ("extend", "long"), ("extend", "long")]
    before = listed(marker)["long"]
    assert 3600 < before["seconds_left"] <= 7200

    marker.settings["budget"] = "60ms"
    marker.reload()
    marker.select("add", "--destination-port", 9, "--for", "3s", "--name", "short")
    ends = parse_timestamp(at_least(marker, "selector", 4)[3]["selector"]["expires"])
    assert not marker.events("mark_end")
    crash(marker)
    time.sleep(max(0, ends / SECOND - time.time()))
    marker.start()
    assert changes(marker, 6)[4:] == [("restore", "long"), ("expire", "short")]
    assert {name: each["expires"] for name, each in listed(marker).items()} == {"long": before["expires"]}
    assert marks(marker, "mark_start", 2) == [(5001, "long")] * 2

    marker.select("remove", "long")
    marker.select("add", *HOST, "--protocol", "udp", "--for", "2s")
    assert changes(marker, 9)[-1] == ("expire", INSIDE[4])
    expiry = marker.events("selector")[-1]
    assert expiry["timestamp"] >= expiry["selector"]["expires"]
    assert marks(marker, "mark_end", 3)[-1] == (5001, INSIDE[4])
    wait_for(lambda: not our_rules(lab), "the rules to go")
    marker.stop()
    assert listed(marker.start()) == {}
    stream.finish()


def test_many_hosts_need_no_more_rules_than_one_and_are_restored(lab):
    def rules():
        return len([line for line in our_rules(lab) if "jump" in line or "goto" in line])

    marker = daemons.embedder(lab, []).start()
    add(marker, source="203.0.113.0")
    few = rules()
    for number in range(1, 40):
        add(marker, source=f"203.0.113.{number}", tag=number)
    add(marker, source=INSIDE[4], tag=TAG)
    assert rules() == few
    nft(lab, "delete table ip ipdmark_1978")
    wait_for(lambda: marker.metric("firewall_repairs_total"), "the repair")
    stream = Stream(lab, 5001)
    assert decodes(lab) == TAG and stream.finish().intact


def test_every_kind_of_request_gives_rules_that_work_beside_nat(lab):
    nft(lab, "table ip t { chain c { type nat hook prerouting priority 0; tcp dport 9 redirect; }; }")
    marker = daemons.embedder(lab, []).start()
    kinds = {
        5001: {"destination": MONITOR[4]},
        5002: {"source": "192.0.2.0/24", "in_interface": "lan"},
        5003: {"out_interface": "wan", "mark_for": "1h", "rest_for": "1s"},
        5004: {"source": [INSIDE[4], INSIDE[6]], "exclude_port": 1},
        5005: {"destination": "198.51.100.0/24", "out_interface": "wan"},
    }
    names = {port: add(marker, destination_port=port, **kind)["selector"]["name"] for port, kind in kinds.items()}
    streams = [Stream(lab, port, count=30) for port in (*kinds, 5006)]
    assert all(stream.wait().intact for stream in streams)
    assert dict(marks(marker, "mark_start", 5)) == names
    assert marker.metric("unmarked_packets_total", reason="not_selected") == 0


def test_with_the_operators_own_rules_a_declined_flow_is_taken_up(lab, embedder):
    iptables(lab, f"-A FORWARD -i lan -j NFQUEUE --queue-num {QUEUE} --queue-bypass")
    marker, stream = embedder([], manage_firewall=False).start(), Stream(lab, 5001)
    wait_for(lambda: marker.metric("unmarked_packets_total", reason="not_selected"), "the flow to be declined")
    assert "your own rules" in marker.select("add", *HOST, "--tag", TAG, "--for", "1h").stderr
    assert decodes(lab) == TAG and stream.finish().intact


def test_the_last_removal_drops_no_packet_of_another_queue(lab):
    other = daemons.embedder(lab, [{"destination_port": 5001}], "80ms", queue=7, metrics="off", rule="burst").start()
    marker, stream = daemons.embedder(lab, []).start(), Stream(lab, 5001, gap=0.004)
    for _ in range(3):
        marker.select("remove", add(marker, source="203.0.113.9")["selector"]["name"])
    assert stream.finish().intact and other.events("mark_start")


def test_mistakes_give_one_line_and_change_nothing(lab):
    marker = daemons.embedder(lab, [{"destination_port": 9}]).start()
    marker.select("add", *HOST, "--for", "1h", "--name", "one")
    rules = our_rules(lab)
    many = ",".join(f"i{number}" for number in range(40))
    for words, status, cause in [
        (["add", *HOST], 2, "Missing option '--for'"),
        (["add", *HOST, "--for", "25h"], 2, "from 1s to 24h"),
        (["add", *HOST, "--for", "10"], 2, "not a duration"),
        (["add", "--for", "1h"], 2, "names no flows"),
        (["add", "--source", "192.0.2.1/24", "--for", "1h"], 2, "ambiguous"),
        (["add", "--in-interface", 'a" drop; #', "--for", "1h"], 2, "not an interface name"),
        (["add", *HOST, "--for", "1h", "--reason", "x" * 501], 2, "at most 500"),
        (["add", *HOST, "--for", "1h", "--name", "s0"], 2, "of the config"),
        (["add", "--protocol", "gre", "--for", "1h", "--name", "one"], 2, "another selector is named"),
        (["add", "--in-interface", many, "--out-interface", many, "--for", "1h"], 2, "over 1,000 rules"),
        (["remove", "s0"], 1, "delete it there"),
        (["remove", "\x1b[2J"], 1, "no selector is named"),
    ]:
        done = marker.select(*words, check=False)
        assert (done.returncode, done.stdout) == (status, ""), words
        assert cause in done.stderr.splitlines()[-1] and "\x1b" not in done.stderr
    for junk in (
        b"{",
        b'{"action": 1}\n',
        b"{" + b"[" * 9000 + b"\n",
        b'{"action": "add", "select": {"source": [[]]}}\n',
    ):
        with socket.socket(socket.AF_UNIX) as client:
            client.connect(str(marker.settings["status_socket"]))
            client.sendall(junk)
    assert our_rules(lab) == rules and changes(marker, 1) == [("add", "one")]
    marker.stop()
    assert list(listed(marker.start())) == ["one"]

    detector = daemons.detector(lab).start()
    assert "this socket is the detector's" in detector.select("list", check=False).stderr


def test_only_its_operator_may_ask(lab):
    marker = daemons.embedder(lab, []).start()
    for folder in (lab.folder, marker.folder):
        folder.chmod(0o755)

    def as_nobody():
        asking = f"command({str(marker.settings['status_socket'])!r}, {{'action': 'list'}})"
        program = f"import os; from ipdmark._daemon.status import command; os.setuid({NOBODY}); {asking}"
        return subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr

    assert "no permission" in as_nobody()
    marker.settings["status_socket"].chmod(0o666)
    assert "only root and the daemon's own user" in as_nobody()


def test_a_selector_that_cannot_be_stored_is_refused_but_one_can_always_be_ended(lab):
    state = lab.folder / "state/selectors.json"
    marker, stream = daemons.embedder(lab, [], state_file=state).start(), Stream(lab, 5001)
    add(marker, source=INSIDE[4], protocol="udp")
    marks(marker, "mark_start", 1)
    state.parent.rename(lab.folder / "moved")
    state.parent.touch()
    with pytest.raises(Error, match="cannot write"):
        add(marker, protocol="gre")
    assert "a restart would bring back" in marker.select("remove", INSIDE[4]).stderr
    assert marks(marker, "mark_end", 1) and not our_rules(lab) and stream.finish().intact


def test_while_the_firewall_refuses_nothing_is_added_but_a_mark_still_ends(lab):
    broken = lab.folder / "broken"
    marker = daemons.embedder(lab, []).start(stand_in_for_nft(lab, f'[ ! -e {broken} ] && exec $NFT "$@"'))
    add(marker, source=INSIDE[4], protocol="udp")
    stream = Stream(lab, 5001)
    marks(marker, "mark_start", 1)
    broken.touch()
    with pytest.raises(Error, match="nft failed"):
        add(marker, protocol="gre")
    marker.select("remove", INSIDE[4])
    wait_for(lambda: marker.metric("unmarked_packets_total", reason="not_selected"), "the flow to pass unmarked")
    assert listed(marker) == {} and marker.metric("firewall_rules_present") == 0
    assert len(marks(marker, "mark_end", 1)) == len(marker.events("mark_start")) == 1
    assert stream.finish().intact
    broken.unlink()
    wait_for(lambda: not our_rules(lab), "the rules to go")


def test_the_recipe_turns_alerts_into_marks(lab):
    marker, stream = daemons.embedder(lab, []).start(), Stream(lab, 5001)
    stamp = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%f%z")
    details = {"signature_id": 1, "signature": "--tag=1 $(id)\0", "severity": 1}
    alert = {"timestamp": stamp, "event_type": "alert", "src_ip": MONITOR[4], "dest_ip": INSIDE[4], "alert": details}
    notice = f"#fields\tts\tid.orig_h\tnote\tmsg\tsrc\n{time.time()}\t-\tScan::Port_Scan\tscanned\t192.0.2.9\n"
    lines = f"{json.dumps(alert)}\n" * 2 + '{"event_type": "alert"}\n' + notice + notice.replace(".9\n", ".10\n")
    options = "--inside", "192.0.2.0/24", "--per-minute", 2, "--", "--socket", marker.settings["status_socket"]
    path = {"PATH": f"{daemons.BIN}:{os.defpath}"}
    done = lab.router.run(sys.executable, ROOT / "configs/mark_alerts.py", *options, input=lines, env=path)
    assert "lacks a valid field" in done.stderr and "for --per-minute, so far: 1" in done.stderr
    assert {name: each["reason"] for name, each in listed(marker).items()} == {
        INSIDE[4]: "Suricata 1: --tag=1 $(id)",
        "192.0.2.9": "Zeek Scan::Port_Scan: scanned",
    }
    assert (5001, INSIDE[4]) in marks(marker, "mark_start", 1) and stream.finish().intact
