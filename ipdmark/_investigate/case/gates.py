"""The keys, tags and gates that follow from a case's secret."""

from typing import NamedTuple

from ..._mark.challenge.gates import Gates
from ..._mark.key import Key, derive
from .record import FORMAT_VERSION, Facts, Place

_KEY_BYTES, _TAG_BYTES = 32, 4
_TAGS = 1 << 8 * _TAG_BYTES


class StationKey(NamedTuple):
    """All that one router is told of the secret, for one round."""

    secret: bytes
    first_tag: int

    def __repr__(self) -> str:
        return "<StationKey>"

    def tag(self, challenge: int) -> int:
        """By its place in the station. They are counted, not drawn, so that no two can be the same."""
        return (self.first_tag + challenge) % _TAGS

    def after(self, challenges: int) -> "StationKey":
        """For a further station at the same router."""
        return self._replace(first_tag=self.tag(challenges))

    def gates(self, challenge: int, hold: int) -> Gates:
        return Gates(Key(self.secret), self.tag(challenge), hold)


def station_key(secret: str, round_number: int, router: int) -> StationKey:
    """Both numbers are places in the case, from 0."""
    message = b"%d/%d" % (round_number, router)
    drawn = derive(Key(bytes.fromhex(secret)), b"case", message, _KEY_BYTES + _TAG_BYTES, FORMAT_VERSION)
    return StationKey(drawn[:_KEY_BYTES], int.from_bytes(drawn[_KEY_BYTES:], "little"))


def gates_at(case: Facts, place: Place) -> Gates:
    """On the router's clock."""
    station = case.station_at(place)
    key = station_key(case.secret, place.round, station.router)
    return Gates(Key(key.secret), station.challenges[place.challenge].tag, case.rounds[place.round].hold)
