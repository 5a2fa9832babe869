"""Labels as JSON. A tuple is a list, and a value that JSON lacks is ``{its type: its parts}``."""

import datetime
import decimal
import re
import sys
import uuid
import zoneinfo
from collections.abc import Callable
from typing import Any

import numpy as np

from .._warnings import warn

ZONE_IN_PATH = re.compile(r"(?:.*zoneinfo/)?([\w+/-]+)")


def zone_to_json(zone: Any) -> Any:
    """A name in the tz database, or a fixed offset in seconds with its name."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or getattr(zone, "_filename", None)
    if name and (found := ZONE_IN_PATH.fullmatch(name)):
        return found[1]
    if (offset := zone.utcoffset(None)) is None:
        raise ValueError(f"the time zone {zone!r} has no name that can be saved: convert the dates to a named one")
    return [offset.total_seconds(), zone.tzname(None)]


def zone_from_json(zone: Any) -> datetime.tzinfo | None:
    if zone is None:
        return None
    if isinstance(zone, list):
        plain = datetime.timezone(offset := datetime.timedelta(seconds=zone[0]))
        return plain if zone[1] in (None, str(plain)) else datetime.timezone(offset, zone[1])
    return zoneinfo.ZoneInfo(zone)


def zone_from_text(text: str) -> datetime.tzinfo | None:
    """Format version 1 kept what the zone printed as."""
    if found := re.fullmatch(r"UTC([+-]\d\d:\d\d.*)?|tzutc\(\)", text):
        return datetime.datetime.strptime(found[1] or "Z", "%z").tzinfo
    if found := re.fullmatch(r"pytz.FixedOffset\((-?\d+)\)|tzoffset\(.*, (-?\d+)\)", text):
        return datetime.timezone(datetime.timedelta(minutes=int(found[1] or 0), seconds=int(found[2] or 0)))
    try:
        return zoneinfo.ZoneInfo(re.sub(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", r"\1", text))
    except zoneinfo.ZoneInfoNotFoundError:
        warn(f"the file names its time zone only as {text!r}, so its dates are given in UTC")
        return datetime.UTC


def _pandas() -> Any:
    import pandas

    return pandas


def _timestamp(ticks: int, unit: str, zone: Any) -> Any:
    moment = _pandas().Timestamp(np.datetime64(ticks, unit))  # type: ignore[call-overload]
    return moment if zone is None else moment.tz_localize("UTC").tz_convert(zone_from_json(zone))


def _datetime(text: str, zone: Any) -> datetime.datetime:
    moment = datetime.datetime.fromisoformat(text)
    return moment if zone is None else moment.astimezone(zone_from_json(zone))


def _ticks(moment: Any) -> tuple[int, str]:
    return int(moment.asm8.view(np.int64)), moment.unit


# For each type by its module and name: to its parts, and from them. Subclasses come before their bases.
TYPES: dict[str, tuple[Callable[[Any], Any], Callable[..., Any]]] = {
    "pandas.Timestamp": (lambda x: (*_ticks(x), zone_to_json(x.tz)), _timestamp),
    "pandas.Timedelta": (_ticks, lambda ticks, unit: _pandas().Timedelta(np.timedelta64(ticks, unit))),
    "pandas.Period": (lambda x: (x.ordinal, x.freqstr), lambda at, freq: _pandas().Period(ordinal=at, freq=freq)),
    "pandas.Interval": (
        lambda x: (label_to_json(x.left), label_to_json(x.right), x.closed),
        lambda left, right, closed: _pandas().Interval(label_from_json(left), label_from_json(right), closed),
    ),
    "numpy.datetime64": (lambda x: [str(x)], np.datetime64),
    "numpy.timedelta64": (lambda x: (int(x.view(np.int64)), np.datetime_data(x.dtype)[0]), np.timedelta64),
    "datetime.datetime": (lambda x: (x.isoformat(), zone_to_json(x.tzinfo)), _datetime),
    "datetime.date": (lambda x: [x.isoformat()], datetime.date.fromisoformat),
    "datetime.time": (lambda x: [x.isoformat()], datetime.time.fromisoformat),
    "datetime.timedelta": (lambda x: (x.days, x.seconds, x.microseconds), datetime.timedelta),
    "decimal.Decimal": (lambda x: [str(x)], decimal.Decimal),
    "uuid.UUID": (lambda x: [str(x)], uuid.UUID),
    "builtins.bytes": (lambda x: [x.hex()], bytes.fromhex),
    "builtins.complex": (lambda x: (x.real, x.imag), complex),
}
MISSING = ("NA", "NaT")


def label_to_json(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) and label.dtype.kind not in "mM" else label
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return [label_to_json(part) for part in label]
    for name in MISSING:
        if label is getattr(sys.modules.get("pandas"), name, None):
            return {name: []}
    for name, (parts_of, _) in TYPES.items():
        module, own = name.split(".")
        if isinstance(label, getattr(sys.modules.get(module), own, ())):
            return {name: list(parts_of(label))}
    raise ValueError(f"only strings, numbers, dates and tuples of them can be saved as labels, not {label!r}")


def label_from_json(label: Any) -> Any:
    if isinstance(label, list):
        return tuple(map(label_from_json, label))
    if not isinstance(label, dict):
        return label
    ((name, parts),) = label.items()
    return getattr(_pandas(), name) if name in MISSING else TYPES[name][1](*parts)
