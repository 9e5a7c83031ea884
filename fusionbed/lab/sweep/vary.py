"""What a sweep varies: `--vary KEY=a,b,c` and `--vary KEY=start:stop:count`."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeGuard

import numpy as np
from pydantic import BaseModel

from ...errors import InputError
from ...scenario.overrides import parse_value
from ...scenario.writing import inline

MAX_POINTS = 10_000

_TOKEN = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|.""", re.DOTALL)
_RANGE = re.compile(r"[-+.\d][-+.\deE_ ]*:.*", re.DOTALL)


def parse_vary(arguments: Iterable[str]) -> dict[str, list[Any]]:
    varied: dict[str, list[Any]] = {}
    for argument in arguments:
        key, equals, text = (part.strip() for part in argument.partition("="))
        if not equals or not key:
            raise InputError(f"--vary {argument}: expected KEY=a,b,c or KEY=start:stop:count")
        if key in varied:
            raise InputError(f"--vary {key}: is given twice; list all its values once")
        varied[key] = _values(key, text)
    return varied


def checked(vary: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    """Each key's values as plain data. A string is read as on the command line."""
    if not vary:
        raise InputError("a sweep needs something to vary, as in --vary defaults.channel.arrival=0.3:1:8")
    varied = {}
    for key, given in vary.items():
        if isinstance(given, Mapping) or not isinstance(given, Iterable):
            raise InputError(f"--vary {key}: needs a list of values, not {given!r:.60}")
        values = _values(key, given) if isinstance(given, str) else [plain_data(key, v) for v in given]
        if not values:
            raise InputError(f"--vary {key}: has no values")
        varied[key] = values
    points = math.prod(map(len, varied.values()))
    if points > MAX_POINTS:
        raise InputError(f"the varied values make {points:,} points, and the limit is {MAX_POINTS:,}")
    for key, values in varied.items():
        for index, value in enumerate(values):
            if values.index(value) < index:
                raise InputError(f"--vary {key}: lists {cell(value)} twice")
    return varied


def plain_data(key: str, value: Any) -> Any:
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json", exclude_none=True)
    if isinstance(value, np.ndarray | np.generic):
        return plain_data(key, value.tolist())
    if isinstance(value, Mapping):
        return {str(name): plain_data(key, item) for name, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [plain_data(key, item) for item in value]
    if isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    raise InputError(f"{key}: {value!r:.60} is not a value that a scenario can hold")


def is_number(value: Any) -> TypeGuard[float]:
    return isinstance(value, int | float) and not isinstance(value, bool)


def cell(value: Any) -> str | float:
    """A value in the table: a number, or text that `--set` reads back as the same value."""
    if is_number(value):
        return value
    return (
        value
        if isinstance(value, str) and re.fullmatch(r"[\w./-]+", value) and parse_value(value) == value
        else inline(value)
    )


def _values(key: str, text: str) -> list[Any]:
    values: list[Any] = []
    try:
        for item in _items(text):
            if not item:
                raise InputError("has an empty value")
            values += _range(item) if _RANGE.fullmatch(item) else [plain_data("a value", parse_value(item))]
    except InputError as error:
        raise InputError(f"--vary {key}: {error}") from None
    return values


def _items(text: str) -> Iterator[str]:
    """Split at the commas that stand outside every list, table and string."""
    depth, start = 0, 0
    for token in _TOKEN.finditer(text):
        depth += (token[0] in "[{") - (token[0] in "]}")
        if token[0] == "," and depth == 0:
            yield text[start : token.start()].strip()
            start = token.end()
    yield text[start:].strip()


def _range(text: str) -> list[float]:
    """Both ends are included. Values are rounded, so that 0.1:0.5:5 holds 0.3 itself."""
    parts = [parse_value(part.strip()) for part in text.split(":")]
    log = parts[3:] == ["log"]
    if len(parts) != 3 + log or not all(is_number(part) and abs(part) < 1e300 for part in parts[:3]):
        raise InputError(f"{text!r:.60} is not start:stop:count or start:stop:count:log")
    start, stop, count = parts[:3]
    if not isinstance(count, int) or not 2 <= count <= MAX_POINTS:
        raise InputError(
            f"the last number of {text} is a count of values from 2 to {MAX_POINTS:,}, not a step"
        )
    if log and min(start, stop) <= 0:
        raise InputError(f"{text} is logarithmic, so both its ends must be above 0")
    spaced = (np.geomspace if log else np.linspace)(float(start), float(stop), count)
    zero = 0.0 if log else 1e-13 * abs(stop - start)
    inner = [0.0 if abs(value) < zero else float(f"{value:.12g}") for value in spaced[1:-1]]
    if isinstance(start, int) and isinstance(stop, int) and all(value.is_integer() for value in inner):
        return [start, *map(int, inner), stop]
    return [float(start), *inner, float(stop)]
