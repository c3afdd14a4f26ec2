"""`ipdmark select` beside a scan, in a crowd, with a slow firewall and on a full disk."""

import json
import socket
import subprocess
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest

from bench.load import PORT, Flood
from ipdmark import UsageError
from ipdmark._daemon.status import command
from lab import daemons
from lab.host import wait_for
from lab.network import INSIDE
from lab.traffic import Stream
from tests.namespace.checks import TAG, crash
from tests.namespace.test_select import add, changes, harmed, listed, marks, stand_in_for_nft


def remove(marker, name):
    return command(str(marker.settings["status_socket"]), {"action": "remove", "name": name})


@pytest.mark.lab(jitter=None, nat=False)
def test_a_host_that_fills_the_table_starves_no_other_and_every_mark_is_logged_from_start_to_end(lab):
    marker = daemons.embedder(lab, [{"source": INSIDE[4], "protocol": "udp"}], max_flows=4000).start()
    add(marker, source="192.0.2.16")
    scan = Flood(lab).start(60_000, 30_000, 40, order="30")
    wait_for(lambda: marker.metric("unmarked_packets_total", reason="flow_limit"), "the table to fill")
    streams = [Stream(lab, port, count=3) for port in range(5001, 5008)]
    assert all(stream.wait().intact for stream in streams)
    wait_for(lambda: len(marker.status(0)["warnings"]) == 2, "the warnings")
    too_fast, too_many = marker.status(0)["warnings"]
    assert "too fast" in too_fast and "max_flows" in too_many
    remove(marker, "192.0.2.16")
    scan.terminate()
    marker.stop()
    starts, ends = (Counter(each["dest_port"] for each in marker.events(kind)) for kind in ("mark_start", "mark_end"))
    assert starts == ends and starts.pop(PORT) >= 3500 and starts == Counter(range(5001, 5008))


def test_a_slow_firewall_change_holds_up_only_other_changes_which_then_share_one(lab):
    """This `nft` notes each run, and waits for as long as a file is there."""
    gate, runs = lab.folder / "gate", lab.folder / "runs"
    slow = stand_in_for_nft(lab, f'echo >> {runs}; while [ -e {gate} ]; do sleep 0.05; done; exec $NFT "$@"')
    systemd = lab.router.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    systemd.bind(str(lab.folder / "notify"))
    selectors = [{"destination_port": "5001-5002"}, {"destination_port": 5003, "challenge": "60ms"}]
    marker = daemons.embedder(lab, selectors).start(slow | {"NOTIFY_SOCKET": systemd.getsockname()})
    runs.write_text("")
    gate.touch()
    with ThreadPoolExecutor(50) as pool:
        try:
            first = pool.submit(add, marker, destination_port=5002, tag=TAG)
            wait_for(runs.read_text, "nft")
            assert [action for action, _ in changes(marker, 1)] == ["add"], "a kill would now find it logged"
            others = [pool.submit(add, marker, source=f"203.0.113.{number}") for number in range(40)]
            many = [f"i{number}" for number in range(40)]
            refused = pool.submit(add, marker, in_interface=many, out_interface=many)
            streams = [Stream(lab, port, gap=0.005) for port in (5001, 5002, 5003)]
            assert sorted(marks(marker, "mark_start", 2)) == [(5001, "s0"), (5003, "s1")]

            systemd.setblocking(False)
            with suppress(BlockingIOError):
                while systemd.recv(99):
                    pass
            systemd.settimeout(20)
            assert [systemd.recv(99) for _ in range(28)] == [b"WATCHDOG=1"] * 28  # the first gates have run out by now
            assert not first.done() and marker.metric("unmarked_packets_total", reason="no_symbols") == 0
        finally:
            gate.unlink()
        names = [each.result()["selector"]["name"] for each in (first, *others)]
        assert isinstance(refused.exception(), UsageError) and len(runs.read_text()) == 2
        assert marks(marker, "mark_start", 3)[2:] == [(5002, names[0])]
        assert len(list(pool.map(lambda name: remove(marker, name), names))) == 41
    assert Counter(action for action, _ in changes(marker, 82)) == {"add": 41, "remove": 41}
    assert not harmed(streams)


@pytest.fixture
def small_disk(lab):
    """A process in a mount namespace of its own keeps a tmpfs there. Gives where that is, and the way into it."""
    (folder := lab.folder / "disk").mkdir()
    script = 'mount -t tmpfs -o size=64k tmpfs "$0" && echo && exec sleep 600'
    keeper = lab.router.spawn("unshare", "--mount", "sh", "-c", script, folder, stdout=subprocess.PIPE)
    assert keeper.stdout.readline()
    return folder, keeper.pid


def fill(folder):
    """To the last byte, so that not even a line more fits the log's last page."""
    for name in ("filler", "events"):
        with open(folder / name, "ab", buffering=0) as file, pytest.raises(OSError, match="No space"):
            while True:
                file.write(b"\n" * 4096)


def test_on_a_full_disk_a_removal_holds_and_a_failing_log_is_told_and_made_up_for(lab, small_disk):
    folder, pid = small_disk
    seen = Path(f"/proc/{pid}/root{folder}")
    marker = daemons.embedder(lab, [], events=folder / "events", state_file=folder / "state")
    marker.command = ["nsenter", f"--mount=/proc/{pid}/ns/mnt", *marker.command]
    marker.start()

    def logged():
        events = map(json.loads, filter(None, (seen / "events").read_text().split("\n")[:-1]))
        return [(each["selector"]["action"], each["selector"]["name"]) for each in events if "selector" in each]

    for name, host in ("gone", "203.0.113.1"), ("kept", "203.0.113.2"):
        assert not marker.select("add", "--source", host, "--for", "1h", "--name", name).stderr
    fill(seen)
    assert "the event log is failing (No space left on device)" in marker.select("remove", "gone").stderr
    assert "the event log is failing" in marker.select("list").stderr
    assert "the event log is failing" in marker.status(0)["warnings"][0]
    assert "free some space" in marker.select("add", "--protocol", "gre", "--for", "1h", check=False).stderr
    crash(marker)
    assert list(listed(marker.start())) == ["kept"]
    (seen / "filler").unlink()
    wait_for(lambda: logged() == [("add", "gone"), ("add", "kept"), ("restore", "kept")], "the late event")
    assert not marker.select("list").stderr

    marker.stop()
    marker.settings["state_file"] = lab.folder / "state"
    marker.write_config()
    marker.start()
    fill(seen)
    stream = Stream(lab, 5001)
    added = marker.select("add", "--source", INSIDE[4], "--protocol", "udp", "--for", "1h")
    assert "marks go unlogged" in added.stderr and added.stdout.startswith("added")
    wait_for(lambda: marker.metric("flows"), "the mark")
    (seen / "filler").unlink()
    wait_for(lambda: logged()[-1] == ("add", INSIDE[4]), "the late event")
    assert stream.finish().intact
