"""Whatever a program passes to the public API, it gets a result or a UsageError that names the argument."""

import datetime
import inspect
from contextlib import suppress

import numpy as np
import pytest

import ipdmark
from ipdmark import Background, Error, Key, Policy, UsageError

MS = 10**6
KEY, POLICY = Key(bytes(32)), Policy(12 * MS)
TIMES = 1_800_000_000_000 * MS + 20 * MS * np.arange(120)
GOOD = {
    Key: {"secret": bytes(32)},
    Key.load: {"path": "key"},
    KEY.save: {"path": "key"},
    Policy: {"step": 12 * MS},
    Background: {"mean_gap": 20 * MS},
    ipdmark.embed: {"arrivals": TIMES, "key": KEY, "tag": 1, "policy": POLICY},
    ipdmark.decode: {"times": TIMES[:20], "key": KEY, "step": 12 * MS},
    ipdmark.plan: {"flows": {"a": TIMES[:9]}, "jitter": MS, "min_gaps": 1, "rule": "burst", "step": 12 * MS},
    ipdmark.simulate: {"policy": POLICY, "traffic": [TIMES], "chains": 1},
    ipdmark.read_flows: {"captures": "missing"},
    ipdmark.trace: {"logs": "missing"},
    ipdmark.rho: {"step": MS, "mean_gap": MS},
    ipdmark.floor: {"jitter": MS},
    ipdmark.window: {"jitter": MS, "mean_gap": MS},
}
WRONG = [
    *(None, "12ms", b"x", 0.002, -1, True, float("nan"), float("inf"), 10**400, 1j, object(), datetime.timedelta(1)),
    *([], ["a"], [[1], [1, 2]], [None, None], {"a": "b"}, {"a": [[1], [1, 2]]}, np.array(5), np.zeros((2, 2))),
]
SWITCHES = "first", "ladder", "expected", "window_test", "unseen"  # which take anything that is true or false


@pytest.mark.usefixtures("in_tmp_path")
@pytest.mark.parametrize("call", GOOD, ids=lambda call: call.__name__)
def test_no_argument_gives_a_raw_exception(call):
    for name in inspect.signature(call).parameters.keys() - SWITCHES:
        for value in WRONG:
            try:
                with suppress(Error):
                    call(**GOOD[call] | {name: value})
            except Exception as fault:
                raise AssertionError(f"{name}={value!r:.40} gives {fault!r}") from fault


@pytest.mark.parametrize(
    "call",
    [
        lambda: ipdmark.plan({"a": TIMES}, jitter=0.002),
        lambda: ipdmark.plan({"a": TIMES}, jitter=MS, keep_gaps=(0.001, 0.5)),
        lambda: ipdmark.decode(TIMES, KEY, 12 * MS, window=2.0),
        lambda: ipdmark.trace("log", since=1_800_000_000.5),
        lambda: ipdmark.rho(0.012, 20 * MS),
        lambda: Policy(12 * MS, budget=0.1),
    ],
)
def test_seconds_are_not_taken_for_nanoseconds(call):
    with pytest.raises(UsageError, match="nanoseconds"):
        call()


def test_nanoseconds_may_come_from_arithmetic():
    assert Policy(np.int64(12 * MS), 1e8) == Policy(12e6) == POLICY
    assert ipdmark.floor(1.5 * MS + 0.25) == ipdmark.floor(1_500_000)


def test_a_key_in_the_wrong_place_is_not_shown():
    secret = b"k" * 32
    for call in (lambda: ipdmark.decode(TIMES, secret, MS), lambda: Policy(secret), lambda: Key(secret.decode())):
        with pytest.raises(UsageError) as caught:
            call()
        assert "kk" not in str(caught.value)


def test_the_papers_quantities():
    assert ipdmark.rho(24 * MS, 20 * MS) == 0.3
    assert round(ipdmark.floor(2 * MS) / MS, 1) == 20.6
    assert ipdmark.window(2 * MS, 20 * MS) == range(ipdmark.floor(2 * MS), 80 * MS)
    assert not ipdmark.window(2 * MS, 5 * MS)
