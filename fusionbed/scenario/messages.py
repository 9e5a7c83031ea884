"""Pydantic's findings, put as sentences that start with the field."""

import difflib
from collections.abc import Iterator

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from ..model.parts import Table

_MOST = 8


def explain(error: ValidationError, source: str) -> str:
    """One line for each fault, as in `greenhouse.toml: plant.Q is missing`."""
    details = error.errors(include_url=False)
    # A list whose only entry is wrong is also reported as too short, which says nothing new.
    details = [
        detail
        for detail in details
        if detail["type"] != "too_short" or not any(_inside(other, detail) for other in details)
    ]
    details.sort(key=lambda detail: detail["type"] != "extra_forbidden")  # a misspelling explains the rest
    lines = list(dict.fromkeys(f"{source}: {_sentence(detail)}" for detail in details))
    more = [f"{source}: and {len(lines) - _MOST} more"] if len(lines) > _MOST else []
    return "\n".join(lines[:_MOST] + more)


def _inside(inner: ErrorDetails, outer: ErrorDetails) -> bool:
    return inner["loc"][:-1] == outer["loc"]


def _sentence(detail: ErrorDetails) -> str:
    location = list(detail["loc"])
    if detail["type"] != "extra_forbidden":
        location = [part for part in location if part not in ("str", "int", "float")]  # arms of a union
    field = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")
    match detail["type"]:
        case "missing":
            cause = "is missing"
        case "extra_forbidden":
            close = difflib.get_close_matches(
                str(location[-1]), set(_field_names(Table)) - {location[-1]}, n=1
            )
            cause = "is not a known key" + (f"; did you mean {close[0]!r}?" if close else " here")
        case "value_error":
            cause = detail["msg"].removeprefix("Value error, ")
        case "model_type" | "dict_type":
            cause = f"must be a table, not {detail['input']!r:.60}"
        case "tuple_type":
            cause = f"must be a list, not {detail['input']!r:.60}"
        case "too_short":
            cause = "must not be empty"
        case "too_long":
            cause = f"has too many entries; the limit is {detail.get('ctx', {}).get('max_length')}"
        case _:
            wanted = detail["msg"].replace("Input should", "must").replace("String should", "must")
            cause = f"{wanted}, not {detail['input']!r:.60}"
    return f"{field} {cause}".strip()


def _field_names(table: type[Table]) -> Iterator[str]:
    yield from table.model_fields
    for subclass in table.__subclasses__():
        yield from _field_names(subclass)
