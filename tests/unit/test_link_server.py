"""A daemon's socket: links, their leases, and clients that behave badly."""

import errno
import json
import socket
import sys
import time
from contextlib import suppress
from itertools import chain, count

import pytest

from ipdmark._daemon import host, links, server
from ipdmark._daemon.access import Peer, Role
from ipdmark._daemon.lately import Lately
from ipdmark._daemon.status import ask, command
from ipdmark._link.messages import Answer, Hello, Hold, Packets, Ping, Senders, Standing, Status, Tell, Watch
from ipdmark._link.terms import LONGEST_REQUEST, MOST_PACKETS
from ipdmark._text.errors import Error
from ipdmark._text.units import MILLISECOND, SECOND
from lab.host import wait_for
from tests.unit.linked import Stage, asked, line_of, settle

KEY = "5ec2e7" * 10 + "abcd"
HOLD = Hold(suspects=["192.0.2.0/24"], hold=400 * MILLISECOND, key=KEY)
OPENING = line_of(Hello(daemon="embedder", case="c1")) + line_of(Tell())


@pytest.fixture
def stage(tmp_path):
    with Stage(tmp_path / "s") as stage:
        yield stage


@pytest.fixture
def short_lease(monkeypatch):
    monkeypatch.setattr(links, "LEASE", 500 * MILLISECOND)


def last_line(client):
    lines = []
    with client.makefile("rb") as file, suppress(ConnectionResetError):
        lines += file
    return json.loads(lines[-1])


def test_a_session_opens_at_its_first_request_and_closes_when_the_console_leaves(stage):
    link = stage.link(reason="alert\x1b[2J", sudo_user="ann")
    assert [type(asked(link, request)) for request in (Ping(), Status())] == [Answer, Standing]
    assert not stage.callers
    assert [type(asked(link, request)) for request in (HOLD, Tell())] == [Senders, Senders]
    assert [(each.case, each.reason, each.sudo_user) for each in stage.callers] == [("c1", "alert\\x1b[2J", "ann")]
    assert stage.requests[0].key.get_secret_value() == KEY
    assert len(link.clock.readings) == 5
    assert all(each.sent <= each.heard <= each.said <= each.received for each in link.clock.readings)
    link.close()
    assert wait_for(lambda: stage.closings, "the close") == [False]


def test_the_largest_answer_arrives_whole(tmp_path):
    with Stage(tmp_path / "s", "detector") as stage:
        stage.reply = Packets(through=1, seen=2, drops=3, packets="A" * 20 * MOST_PACKETS)
        link = stage.link()
        for request in (Watch(target={"address": "192.0.2.1"}), Tell()):
            assert asked(link, request).packets == stage.reply.packets


def test_a_link_with_no_case_holds_nothing(stage):
    link = stage.link(case=None)
    assert asked(link, HOLD) is None
    assert "no case" in link.fault.cause and not stage.callers


@pytest.mark.parametrize(("failure", "told"), [(Error("over budget"), "over budget"), (KeyError(KEY), "see its log")])
def test_a_session_that_fails_is_closed(stage, caplog, failure, told):
    stage.failure, link = failure, stage.link()
    asked(link, HOLD)
    assert told in link.fault.cause and stage.closings == [False]
    assert KEY not in link.fault.cause + caplog.text


@pytest.mark.parametrize(
    "change", [{"ask": KEY}, {"hold": KEY}, {"suspects": [KEY]}, {"key": [KEY]}, {"held": [[KEY, 1]]}, {"via": KEY}]
)
def test_a_bad_request_is_not_quoted(stage, change):
    request = json.dumps(json.loads(line_of(HOLD)) | change).encode()
    refusal = last_line(stage.client(OPENING + request + b"\n"))
    assert "not valid" in refusal["detail"] and KEY[:8] not in refusal["detail"]
    assert stage.closings == [False]


def test_a_link_takes_no_command_and_no_endless_line(stage):
    assert last_line(stage.client(OPENING + b'{"action": "list"}\n'))["refused"] == "request"
    assert "at most" in last_line(stage.client(OPENING + b" " * LONGEST_REQUEST))["detail"]
    assert not stage.commands


def test_another_protocol_and_the_other_daemon_are_refused(stage):
    assert "protocol 1" in stage.link(protocol=2).fault.cause
    assert "the daemon there is the embedder" in stage.link(daemon="detector").fault.cause


@pytest.mark.usefixtures("short_lease")
def test_silence_ends_the_lease(stage):
    link = stage.link()
    asked(link, HOLD)
    assert wait_for(lambda: stage.closings, "the lapse") == [True]
    wait_for(lambda: not stage.links, "the link's end")
    asked(link, Tell())
    assert "lapsed" in link.fault.cause


@pytest.mark.usefixtures("short_lease")
def test_a_request_in_pieces_does_not_renew_it(stage):
    client = stage.client(OPENING)

    def has_closed_despite_a_byte():
        with suppress(OSError):
            client.send(b" ")
        return stage.closings

    assert wait_for(has_closed_despite_a_byte, "the lapse") == [True]


@pytest.mark.usefixtures("short_lease")
def test_nor_do_requests_whose_answers_are_not_read(stage):
    stage.reply = Packets(through=1, seen=2, drops=3, packets="A" * 20 * MOST_PACKETS)
    stage.client(OPENING + line_of(Tell()) * 100)
    assert wait_for(lambda: stage.closings, "the lapse") == [True]
    assert len(stage.requests) == 1


def test_a_case_has_a_longest_life(stage, monkeypatch):
    link = stage.link()
    asked(link, HOLD)
    monkeypatch.setattr(links, "LONGEST_CASE", 0)
    asked(link, Ping())
    assert "may last" in link.fault.cause and stage.closings == [False]


def test_a_stop_closes_every_session(stage):
    link = stage.link()
    asked(link, HOLD)
    stage.links.dismiss()
    wait_for(lambda: not stage.links, "the link's end")
    settle(link)
    assert stage.closings == [False] and "lost" in link.fault.cause
    assert "stopping" in stage.link().fault.cause


def test_slow_clients_hold_up_nobody_and_are_dropped(stage, monkeypatch):
    monkeypatch.setattr(server, "EXCHANGE_SECONDS", 600)
    for sending in (b"", b"1", b'{"action"') * 5:
        stage.client(sending)
    assert ask(stage.path, 7)["limit"] == 7
    assert command(stage.path, {"action": "list"}) == {"obeyed": {"action": "list"}}

    monkeypatch.setattr(server, "EXCHANGE_SECONDS", 0.3)
    client = stage.client()
    with pytest.raises(ConnectionError):
        wait_for(lambda: not client.send(b" "), "the server to hang up")


def test_each_role_has_its_rights_and_its_own_room(stage, monkeypatch):
    def become(uid, role):
        monkeypatch.setattr(server, "peer_of", lambda *_: Peer(uid, role))

    become(1, Role.ONLOOKER)
    assert "no permission" in stage.link().fault.cause and ask(stage.path, 1)
    for uid in (2, 3):
        become(uid, Role.ANALYST)
        assert all(stage.link().is_ready for _ in range(server.ROOM_OF_AN_ANALYST))
        assert "too many clients" in stage.link().fault.cause
    become(4, Role.ANALYST)
    with pytest.raises(OSError, match="too many clients"):
        ask(stage.path, 1)
    become(0, Role.OPERATOR)
    assert stage.link().is_ready

    stage.links.dismiss()
    become(4, Role.ANALYST)
    wait_for(lambda: "stopping" in stage.link().fault.cause, "room")
    with pytest.raises(Error, match="only root"):
        command(stage.path, {"action": "list"})
    assert not stage.commands


def test_a_failed_accept_does_not_end_the_server(tmp_path, monkeypatch):
    failures, accept = [errno.EMFILE, errno.ECONNABORTED, errno.EINVAL], socket.socket.accept

    def failing(listener):
        if failures:
            raise OSError(failures.pop(), "failed")
        return accept(listener)

    monkeypatch.setattr(socket.socket, "accept", failing)
    with Stage(tmp_path / "s") as stage:
        assert ask(stage.path, 1) and not failures


def test_listings_are_made_one_at_a_time(tmp_path):
    class Slow(Stage):
        def _report(self, limit):
            self.listings.append("begin")
            time.sleep(0.02)
            self.listings.append("end")
            return {}

    with Slow(tmp_path / "s") as stage:
        assert [last_line(client) for client in [stage.client(b"1\n") for _ in range(5)]] == [{}] * 5
        assert stage.listings == ["begin", "end"] * 5


def test_the_clocks_are_read_again_after_a_preemption():
    moments = chain([0, 1, 9 * MILLISECOND], count(10 * MILLISECOND))
    with pytest.MonkeyPatch.context() as patch:
        clocks = {"monotonic_ns": lambda: next(moments), "time_ns": lambda: next(moments) + SECOND}
        patch.setattr(host, "time", type("Clocks", (), clocks))
        wall, monotonic = host.clock_pair()
    assert wall - monotonic == SECOND


@pytest.mark.parametrize(("state", "error"), [(0, 1_500_000), (5, None), (-1, None)])
def test_the_kernels_error_counts_only_while_ntp_holds_the_clock(monkeypatch, state, error):
    def adjtimex(timex):
        timex[24:32] = (1500).to_bytes(8, sys.byteorder)  # maxerror, on a 64-bit machine
        return state

    monkeypatch.setattr(host, "_adjtimex", adjtimex)
    assert host.ntp_error() == error


def test_lately_is_the_last_minute():
    now = 0
    lately = Lately(lambda: min(now, 90 * SECOND) * 10 // SECOND)  # ten a second, and then none
    for now in range(0, 121 * SECOND, SECOND // 10):
        lately.sample(now)
    assert lately.figures == (300, 60 * SECOND)
