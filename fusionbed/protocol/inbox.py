"""Decoding what arrives from the wire, and counting what must be dropped."""

import logging
import math
from collections import Counter
from typing import Literal, TypeAlias, TypeVar

from pydantic import ValidationError

from .messages import MAX_MESSAGE_BYTES, Message

Reason: TypeAlias = Literal["malformed", "oversized", "non-finite", "stale", "foreign", "wrong-version"]
M = TypeVar("M", bound=Message)

LOG_EVERY_S = 5.0


class Inbox:
    """`dropped` counts by reason. Each reason is logged at most once in LOG_EVERY_S."""

    def __init__(self, log: logging.Logger) -> None:
        self.dropped: Counter[str] = Counter()
        self._log = log
        self._logged: dict[str, float] = {}

    def decode(self, kind: type[M], topic: str, payload: bytes, now: float) -> M | None:
        if len(payload) > MAX_MESSAGE_BYTES:
            self.drop("oversized", topic, f"{len(payload)} bytes", now)
            return None
        try:
            return kind.model_validate_json(payload)
        except ValidationError as error:
            reason, detail = diagnose(error)
            self.drop(reason, topic, detail, now)
            return None

    def drop(self, reason: Reason, topic: str, detail: str, now: float) -> None:
        self.dropped[reason] += 1
        if now - self._logged.get(reason, -math.inf) >= LOG_EVERY_S:
            self._logged[reason] = now
            # Repeats are normal after a slow answer. %r keeps text from the wire on one harmless line.
            level = logging.DEBUG if reason == "stale" else logging.WARNING
            text = "dropped a message on %.150r as %s: %.150r (%d so far)"
            self._log.log(level, text, topic, reason, detail, self.dropped[reason])


def diagnose(error: ValidationError) -> tuple[Reason, str]:
    """The reason for dropping a message that failed validation, and its first fault."""
    if error.error_count() > 100:
        return "malformed", f"{error.error_count()} faults"
    faults = error.errors(include_url=False, include_input=False)
    detail = f"{'.'.join(map(str, faults[0]['loc']))}: {faults[0]['msg']}".removeprefix(": ")
    if any(fault["loc"] == ("v",) and fault["type"] != "missing" for fault in faults):
        return "wrong-version", detail
    if any(fault["type"] == "finite_number" for fault in faults):
        return "non-finite", detail
    return "malformed", detail
