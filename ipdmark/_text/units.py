"""Durations, shares and tags, as users type and read them."""

import re
import sys
from decimal import Context, Decimal
from functools import cache

from .errors import UsageError

MICROSECOND = 1_000
MILLISECOND = 1_000_000
SECOND = 1_000_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

UNITS = {
    "ns": 1,
    "us": MICROSECOND,
    "μs": MICROSECOND,
    "ms": MILLISECOND,
    "s": SECOND,
    "min": MINUTE,
    "h": HOUR,
}


def parse_duration(text: str) -> int:
    """Nanoseconds from text such as "12ms" or "1.5 S"."""
    match = re.fullmatch(r"(\d{1,12}(?:\.\d*)?|\.\d+)\s*(\w+)", text.strip().casefold())
    if not match or match[2] not in UNITS:
        raise UsageError(f'{text!r} is not a duration; write it like "12ms" (ns, us, ms, s, min or h)')
    return round(Decimal(match[1]) * UNITS[match[2]])


def format_duration(duration: int) -> str:
    """The shortest exact text that `parse_duration` reads back."""
    if not duration:
        return "0s"
    unit = next((unit for unit in ("s", "ms", "us") if duration >= UNITS[unit]), "ns")
    return f"{(Decimal(duration) / UNITS[unit]).normalize():f}{unit}"


def parse_share(text: str) -> float:
    """From "0.05" or "5%"."""
    match = re.fullmatch(r"([0-9]{1,3}(?:\.[0-9]*)?|\.[0-9]+)\s*(%?)", text.strip())
    if not match or (share := float(match[1]) / (100 if match[2] else 1)) >= 1:
        raise UsageError(f'{text!r} is not a share under 1; write it like "5%" or "0.05"')
    return share


def format_bound(chance: float) -> str:
    """Rounded up, so that it is still one."""
    nearest = f"{chance:.1e}"
    return _two_digits(nearest, float(nearest) < chance or 0 < chance < sys.float_info.min)  # those have few digits


@cache
def _two_digits(number: str, next_up: bool) -> str:
    return f"{Context(2).next_plus(Decimal(number)) if next_up else Decimal(number):.1e}"


def parse_tag(value: str | int) -> int:
    """A 32-bit tag from an integer, or from text in decimal or with 0x."""
    text = str(value).strip().lower()
    if re.fullmatch(r"0x[0-9a-f]{1,8}|[0-9]{1,10}", text):
        tag = int(text, 16 if "x" in text else 10)
        if tag < 2**32:
            return tag
    raise UsageError(f'{value!r} is not a tag; write a number of at most 32 bits, like "0xc0ffee42"')


def format_tag(tag: int) -> str:
    return f"0x{tag:08x}"
