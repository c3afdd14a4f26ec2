"""The logic of marks on demand, on a given clock: requests, their file, and precedence."""

import json
from ipaddress import ip_address

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ipdmark import Error, Flow
from ipdmark._config.selector import Selector
from ipdmark._text.units import SECOND
from ipdmark.embedder._engine import DECLINED, RECORD, SELECTORS
from ipdmark.embedder._selectors import state
from ipdmark.embedder._selectors.requests import MAX_REQUESTS, Asker, Now, Request, Requests
from ipdmark.embedder._selectors.roster import Roster
from tests.unit.logs import T0

ROOT = Asker(0, "root", "analyst", "ticket 1")
STORED = """{"format_version": 1, "selectors": [{"name": "one",
"select": {"source": ["192.0.2.2/32"], "tag": "0x00000007"},
"uid": 0, "user": "root", "sudo_user": "analyst", "reason": "ticket 1", "asked": "2027-01-15T08:00:00.000000+0000",
"expires": "2027-01-15T08:10:00.000000+0000"}]}"""


def at(seconds, step=0):
    return Now(T0 + (seconds + step) * SECOND, seconds * SECOND)


def one(**fields):
    return Selector(**{"name": "one", "source": "192.0.2.2", "tag": 7, **fields})


ADDED = Requests().adding(one(), 600 * SECOND, ROOT, at(0), ())


@pytest.mark.parametrize(
    ("now", "ended"), [(at(599), False), (at(600), True), (at(600, -9999), True), (at(1, 600), True)]
)
def test_a_request_ends_when_either_clock_says_so(now, ended):
    assert bool(ADDED.expired(now)) == ended


@pytest.mark.parametrize(("duration", "left"), [(100, 500), (900, 900)])
def test_repeating_a_request_extends_it_and_never_cuts_it_short(duration, left):
    (request,) = ADDED.adding(one(), duration * SECOND, ROOT, at(100), ()).by_name.values()
    assert request.left(at(100)) == left * SECOND


def test_names_that_are_made_up_are_stable_and_never_clash():
    assert ADDED.name_for(one(name="x", source="192.0.2.2/32"), ()) == "one"
    assert ADDED.name_for(one(tag=8), ()) == "192.0.2.2"
    assert ADDED.name_for(one(tag=8), ["192.0.2.2"]).startswith("192.0.2.2-")
    names = [ADDED.name_for(one(source=hosts), ()) for hosts in (["::1", "::2"], ["::2", "::1"], ["::1", "::3"])]
    assert names[0] == names[1] != names[2]


def test_the_most_requests_have_numbers_that_the_engines_take():
    full = Requests(Request(one(name=str(number)), ROOT, 0, 1, 1) for number in range(MAX_REQUESTS))
    with pytest.raises(Error, match="which is the limit"):
        full.adding(one(), SECOND, ROOT, at(0), ())
    roster = Roster([], full.selectors)
    for name in "abc":
        roster = Roster([], [*full.selectors[1:], one(name=name)], Roster([], full.selectors[1:], roster))
    assert len(roster.selectors) == MAX_REQUESTS and roster.rows <= SELECTORS


@pytest.mark.parametrize(("now", "left"), [(at(0, 100), 500), (at(0, -(10**8)), 600)])
def test_the_stored_format_opens_and_a_clock_in_the_past_prolongs_nothing(tmp_path, now, left):
    state.save(path := str(tmp_path / "state"), ADDED)
    assert json.loads((tmp_path / "state").read_text()) == json.loads(STORED)
    (request,) = state.load(path, now).by_name.values()
    assert (request.selector, request.asker, request.left(now)) == (one(), ROOT, left * SECOND)


@pytest.mark.parametrize(
    ("text", "mode"),
    [(STORED[:99], 0o600), ("[]", 0o600), (STORED.replace(": 1,", ": 2,"), 0o600), (STORED, 0o622)],
    ids=["cut off", "another shape", "a later version", "open to others"],
)
def test_a_file_that_cannot_be_trusted_marks_nothing_and_is_kept(tmp_path, text, mode):
    (path := tmp_path / "state").write_text(text)
    path.chmod(mode)
    assert not state.load(str(path), at(0)).by_name
    assert [(each.suffix, each.read_text()) for each in tmp_path.iterdir()] == [(".unused", text)]


HOSTS = ["192.0.2.1", "192.0.2.2", "192.0.2.200", "c000:201::", "2001:db8::2"]
networks = st.sampled_from([None, *HOSTS, "192.0.2.0/25", "2001:db8::/32", HOSTS[:2], [HOSTS[0], "::/0"]])
ends = st.tuples(networks, st.sampled_from([None, None, [HOSTS[1], HOSTS[4]], ["0.0.0.0/0", "::/0"]]))
FLOWS = [
    Flow(ip_address(source), 1, ip_address(destination), 2, 17)
    for source in HOSTS
    for destination in HOSTS
    if (":" in source) == (":" in destination)
]


@given(st.lists(ends, min_size=2, max_size=8), st.data())
def test_the_index_and_the_quick_filter_agree_with_trying_every_selector(addresses, data):
    def first(roster, flow):
        plain = [number for number, each in roster.selectors.items() if each.names(flow, "", "", 0)]
        assert list(dict(roster.naming(flow, "", "", 0))) == plain
        return plain[0] if plain else DECLINED

    fields = (
        {key: value for key, value in zip(("source", "destination"), each, strict=True) if value} for each in addresses
    )
    configured, *selectors = (Selector(name=str(number), protocol=17, **each) for number, each in enumerate(fields))
    some, others = ([each for each in selectors if data.draw(st.booleans())] for _ in range(2))
    old = Roster([configured], some)
    new = Roster([configured], others, old)
    records = np.zeros(len(FLOWS), RECORD)
    records["flow"], records["selector"] = [flow.identity() for flow in FLOWS], [first(old, flow) for flow in FLOWS]
    differs = records["selector"] != [first(new, flow) for flow in FLOWS]
    assert not (differs & ~new.may_differ(old, records)).any()


def test_the_narrowest_request_comes_first_and_the_config_last():
    requested = [
        one(name="net", source="192.0.2.0/24"),
        one(name="host", tag=None),
        one(name="tagged"),
        one(name="later"),
    ]
    roster = Roster([one(name="config")], requested)
    assert [each.name for each in roster.selectors.values()] == ["tagged", "later", "host", "net", "config"]


def test_a_lattice_selector_keeps_the_name_that_version_1_gave_it():
    assert Requests().name_for(one(source="192.0.2.0/24"), ()) == "select-8b522b34"


def test_of_equally_narrow_requests_the_longest_hold_comes_first_and_the_lattice_last():
    asked = [one(), one(name="short", tag=None, challenge="400ms"), one(name="long", tag=None, challenge="1s")]
    asked.append(one(name="wide", source="192.0.2.0/24", tag=None, challenge="2s"))
    assert [each.name for each in Roster((), asked).selectors.values()] == ["long", "short", "one", "wide"]
