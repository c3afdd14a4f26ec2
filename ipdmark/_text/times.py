"""Moments, and the spans and offsets between them, as events spell them and as people type them."""

import re
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache

from .errors import UsageError
from .units import DAY, HOUR, MICROSECOND, MILLISECOND, MINUTE, SECOND

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
FOREVER = 2**62  # in the year 2116; a sum of two earlier times still fits 63 bits

# A span takes more spellings than a setting's duration in `units`, where "5m" could be a slip for "5ms".
_SPANS = {
    MILLISECOND: ("ms",),
    SECOND: ("s", "sec", "secs", "second", "seconds"),
    MINUTE: ("m", "min", "mins", "minute", "minutes"),
    HOUR: ("h", "hr", "hrs", "hour", "hours"),
    DAY: ("d", "day", "days"),
    7 * DAY: ("w", "week", "weeks"),
}
_UNITS = {name: size for size, names in _SPANS.items() for name in names}
_AMOUNT = r"([0-9]{1,9}(?:\.[0-9]{1,9})?) ?([a-z]+) ?"
_CLOCK = r"([0-9]{1,2}):([0-9]{2})(?::([0-9]{2})(?:[.,]([0-9]{1,9}))?)?(?: ?([ap]m))?"
_OFFSET = r"([+-])([0-9]{1,2})(?::?([0-9]{2}))?"
_DATE = r"[0-9]{4}[-/][0-9]{1,2}[-/][0-9]{1,2}|today|yesterday"
_MOMENT = rf"(?:(?P<day>{_DATE})[t _]?)?(?P<clock>{_CLOCK})? ?(?P<zone>.*)"
_SECONDS = [f"{second:02}" for second in range(60)]
_REMEMBERED = 4096  # minutes, since a long listing names each one many times
_EXAMPLES = '"2027-01-15 08:00", "08:00", "yesterday", "2h ago" or "2027-01-15 09:00 Europe/Berlin"'


class NoZone(ValueError):
    """A timestamp does not say which zone it is in."""


def time_of(moment: datetime) -> int:
    if moment.tzinfo is None:
        raise NoZone
    time = (moment - EPOCH) // timedelta(microseconds=1) * MICROSECOND
    if not 0 <= time < FOREVER:
        raise ValueError("the time is out of range")
    return time


def moment_of(time: int) -> datetime:
    return EPOCH + timedelta(microseconds=time // MICROSECOND)


def parse_timestamp(text: str) -> int:
    return time_of(datetime.fromisoformat(text))


def clock(time: int) -> str:
    """In UTC, to the second."""
    minutes, second = divmod(time // SECOND, 60)
    return _minute(minutes) + _SECONDS[second]


@lru_cache(_REMEMBERED)
def _minute(minutes: int) -> str:
    return moment_of(minutes * MINUTE).strftime("%Y-%m-%d %H:%M:")


def roughly(duration: int) -> str:
    seconds = duration / SECOND
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.1f} s"


def format_offset(offset: int) -> str:
    """To the second, in a form that `parse_offset` reads."""
    minutes, seconds = divmod(round(abs(offset) / SECOND), 60)
    hours, minutes = divmod(minutes, 60)
    size = "".join(f"{count}{unit}" for count, unit in ((hours, "h"), (minutes, "min"), (seconds, "s")) if count)
    sign = "-" if offset < 0 else "+"
    return sign + (size or "0s")


def _span(text: str) -> int | None:
    """From the likes of "90s" and "1 h 30 min", in lower case."""
    if not re.fullmatch(f"(?:{_AMOUNT}){{1,6}}", text):
        return None
    parts = re.findall(_AMOUNT, text)
    if any(unit not in _UNITS for _, unit in parts):
        return None
    return sum(round(float(number) * _UNITS[unit]) for number, unit in parts)


def parse_span(text: str) -> int:
    span = _span(" ".join(text.lower().split()))
    if span is None or span >= FOREVER:
        raise UsageError(f'{text!r} is not a duration; write it like "90s", "10min" or "1h30m"')
    return span


def parse_offset(text: str) -> int:
    """A signed duration, from the likes of "-7min", "+1h30m" and "+05:30"."""
    typed = " ".join(text.lower().replace("−", "-").split())
    sign = -1 if typed.startswith("-") else 1
    size = typed[1:].strip() if typed.startswith(("+", "-")) else typed
    if found := re.fullmatch(r"([0-9]{1,2}):([0-5][0-9])(?::([0-5][0-9]))?", size):
        size = f"{found[1]}h{found[2]}m{found[3] or 0}s"
    span = 0 if size == "0" else _span(size)
    if span is None or span >= FOREVER:
        raise UsageError(f'{text!r} is not an offset; write it like "+2h", "-7min" or "+05:30"')
    return sign * span


def parse_time(text: str, now: int, end_of_day: bool = False) -> int:
    """A time with no zone is in UTC, as in the logs. A day with no time is its beginning, or else its end."""
    typed = " ".join(text.split())
    if typed.lower() == "now":
        return now
    if (ago := _span(typed.lower().removeprefix("-").removesuffix("ago"))) is not None:
        return max(now - ago, 0)
    if found := re.fullmatch(r"@?([0-9]{9,10})(?:\.([0-9]{1,9}))?", typed):  # Unix time
        return min(int(found[1]) * SECOND + _nanoseconds(found[2]), FOREVER - 1)
    try:
        return _dated(typed, now, end_of_day)
    except (ValueError, OverflowError, LookupError, OSError):
        raise UsageError(f"{text!r} is not a time; write it like {_EXAMPLES}") from None


def _dated(typed: str, now: int, end_of_day: bool) -> int:
    found = re.fullmatch(_MOMENT, typed, re.IGNORECASE)
    if not found or not (found["day"] or found["clock"]):
        raise ValueError
    midnight = _midnight((found["day"] or "today").lower(), _zone(found["zone"]), now)
    if parts := re.fullmatch(_CLOCK, (found["clock"] or "").lower()):
        hour, minute, second, decimals, half = parts.groups()
        moment = midnight.replace(hour=_hour_of_day(int(hour), half), minute=int(minute), second=int(second or 0))
        return time_of(moment) + _nanoseconds(decimals)
    return time_of(midnight + timedelta(days=1)) - 1 if end_of_day else time_of(midnight)


def _midnight(day: str, zone: tzinfo | None, now: int) -> datetime:
    """The beginning of "today", "yesterday" or a date."""
    if day.isalpha():
        days_ago = 1 if day == "yesterday" else 0
        date = moment_of(now).astimezone(zone) - timedelta(days=days_ago)
        return datetime(date.year, date.month, date.day, tzinfo=zone)
    year, month, number = map(int, re.split("[-/]", day))
    return datetime(year, month, number, tzinfo=zone)


def _hour_of_day(hour: int, half: str | None) -> int:
    """`half` is "am" or "pm", if either was typed."""
    if not half:
        return hour
    if not 1 <= hour <= 12:
        raise ValueError
    return hour % 12 + (12 if half == "pm" else 0)


def _nanoseconds(decimals: str | None) -> int:
    """From the digits after a second's point."""
    return int((decimals or "").ljust(9, "0"))


def _zone(text: str) -> tzinfo | None:
    """Abbreviations such as CST are refused, since they are ambiguous."""
    if "/" in text:
        from zoneinfo import ZoneInfo  # only here, since it would add a tenth to the start of `ipdmark select`

        return ZoneInfo(text)
    if not (offset := re.sub("^(utc|gmt|z)", "", text.lower())):
        return UTC
    if not (found := re.fullmatch(_OFFSET, offset)):
        raise ValueError
    return datetime.strptime(f"{found[1]}{found[2]:0>2}{found[3] or '00'}", "%z").tzinfo
