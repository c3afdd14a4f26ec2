"""Which new flows get a place in the table. `admission.h` is the compiled twin.

A scan or a resolver opens flows far faster than they can be decided and logged, and none lasts long enough to be
marked. So once new flows come too fast, each must first show a few packets. Until then it costs no memory of its own.
"""

from ipdmark._units import SECOND

_BURST = 2000  # new flows that are taken at once: half a second of the main thread's work
_INTERVAL = SECOND // 100  # at which that allowance grows back by one
_PROOF = 3  # packets, so that a probe that is sent twice is still none
_PLACES = 1 << 16  # for flows that are on trial; a newer one takes an older one's


class Admission:
    def __init__(self) -> None:
        self._spent_until = -_BURST * _INTERVAL
        self._on_trial: dict[int, tuple[int, int]] = {}  # by place: a flow's hash, and its packets

    def admits(self, name: bytes, now: int) -> bool:
        """Takes a packet of a flow that is not in the table."""
        self._spent_until = max(self._spent_until, now - _BURST * _INTERVAL)
        if self._spent_until + _INTERVAL <= now:
            self._spent_until += _INTERVAL
            return True
        code = hash(name)
        earlier, packets = self._on_trial.get(code % _PLACES, (code, 0))
        packets = packets + 1 if earlier == code else 1
        self._on_trial[code % _PLACES] = code, packets % _PROOF
        return packets == _PROOF
