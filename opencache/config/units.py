"""Counts, sizes and durations as people write them."""

import re
from decimal import Decimal
from typing import Annotated

from pydantic import BeforeValidator, Field, WithJsonSchema

MAX_CAPACITY = 2**52

_NUMBER = r"(?:\d[\d_]{0,30}(?:\.\d{0,30})?|\.\d{1,30})(?:e[+-]?\d{1,2})?"
_QUANTITY = re.compile(rf"({_NUMBER})\s*([a-z]*)\s*")
_LARGEST = 2**60

_BYTES = {"": 1, "b": 1, "byte": 1, "bytes": 1}
for _power, _prefix in enumerate("kmgtp", start=1):
    _BYTES |= {f"{_prefix}b": 1000**_power, f"{_prefix}ib": 1024**_power}

_SECONDS = {
    name: Decimal(seconds)
    for seconds, names in {
        "0.001": "ms msec millisecond milliseconds",
        "1": "s sec secs second seconds",
        "60": "m min mins minute minutes",
        "3600": "h hr hrs hour hours",
        "86400": "d day days",
        "604800": "w week weeks",
    }.items()
    for name in names.split()
}


def _number(text: str) -> Decimal:
    return Decimal(text.replace("_", ""))


def parse_count(value: object) -> int:
    text = str(value).strip().lower()
    if not re.fullmatch(_NUMBER, text) or _number(text) > _LARGEST or _number(text) % 1:
        raise ValueError(f"{value!r} is not a whole number from 0, such as 1024")
    return int(_number(text))


def parse_size(value: object) -> int:
    """Bytes. `MB` is a power of 1000, `MiB` of 1024."""
    match = _QUANTITY.fullmatch(str(value).strip().lower())
    if match and f"{match[2]}ib" in _BYTES:
        unit = match[2].upper()
        raise ValueError(f"{value!r} is ambiguous: write {match[1]}{unit}iB or {match[1]}{unit}B")
    if not match or match[2] not in _BYTES:
        raise ValueError(f"{value!r} is not a size, such as 512MiB or 2 GB")
    size = int(_number(match[1]) * _BYTES[match[2]])
    if size > _LARGEST:
        raise ValueError(f"{value!r} is too large")
    return size


def parse_duration(value: object) -> float:
    """Seconds. A bare number is seconds, and parts add up: `1h30m`."""
    text = str(value).strip().lower()
    if re.fullmatch(_NUMBER, text):
        return float(_number(text))
    parts = _QUANTITY.findall(text)
    if not parts or _QUANTITY.sub("", text) or any(unit not in _SECONDS for _, unit in parts):
        raise ValueError(f"{value!r} is not a duration, such as 0.5s, 10m or 1h")
    return float(sum(_number(number) * _SECONDS[unit] for number, unit in parts))


def positive_duration(written: str) -> float:
    if not (seconds := parse_duration(written)):
        raise ValueError("should be longer than 0s")
    return seconds


def format_size(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if size < 1024 or unit == "TiB":
            break
        size /= 1024
    return f"{size:.1f}".removesuffix(".0") + f" {unit}"


def decimal_unit(size: float) -> tuple[str, int]:
    """Traffic is billed in powers of 1,000."""
    units = enumerate(("B", "kB", "MB", "GB", "TB", "PB"))
    power, unit = max((n, unit) for n, unit in units if abs(size) >= 1000**n or not n)
    return unit, 1000**power


def format_bytes(size: float) -> str:
    unit, worth = decimal_unit(size)
    return f"{float(f'{size / worth:.3g}'):z,g} {unit}"


def _written(*examples: str) -> WithJsonSchema:
    return WithJsonSchema({"type": ["string", "number"], "examples": list(examples)})


Count = Annotated[int, BeforeValidator(parse_count)]
PositiveCount = Annotated[int, Field(gt=0), BeforeValidator(parse_count)]
Size = Annotated[int, BeforeValidator(parse_size), _written("512MiB", "2 GB")]
PositiveSize = Annotated[int, Field(gt=0), BeforeValidator(parse_size), _written("1MiB", "2 GB")]
Duration = Annotated[float, BeforeValidator(parse_duration), _written("0.5s", "1h")]
PositiveDuration = Annotated[
    float, Field(gt=0), BeforeValidator(parse_duration), _written("0.5s", "1h")
]
