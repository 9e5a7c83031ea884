"""What the fusion center has to report about its nodes: a line in the log, and an event in the record."""

import logging
import math
from collections.abc import Mapping
from typing import Any

from fusionbed.protocol.inbox import LOG_EVERY_S

from .ledger import Journal, Ledger
from .roster import Seat

log = logging.getLogger("fusion center")


class Events:
    """`news` is set whenever the list of missing nodes changes."""

    def __init__(self, ledger: Ledger, journal: Journal) -> None:
        self.news = False
        self._ledger, self._journal = ledger, journal
        self._refused_at: dict[str, float] = {}

    def unresponsive(self, seat: Seat, cause: str, patience_s: float) -> None:
        self.news = True
        text = f"{seat.id} is gone ({cause}); waiting up to {patience_s:g} s for it (network.patience_s)"
        self.add("unresponsive", {"sensor": seat.id, "cause": cause}, text)

    def went_missing(self, seat: Seat, cause: str) -> None:
        seat.absent = self.news = True
        self.add("missing", {"sensor": seat.id, "cause": cause}, f"going on without {seat.id}: {cause}")

    def rejoined(self, seat: Seat) -> None:
        self.news = True
        self.add("rejoined", {"sensor": seat.id}, f"{seat.id} is back")

    def refused(self, seat: Seat, reason: str, now: float) -> None:
        if now - self._refused_at.get(seat.id, -math.inf) >= LOG_EVERY_S:
            self._refused_at[seat.id] = now
            text = f"refused a node as {seat.id}: {reason}"
            self.add("refused", {"sensor": seat.id, "reason": reason}, text)

    def fell_behind(self, seconds: float) -> None:
        self.add("behind", {"seconds": seconds}, f"the slot clock fell {seconds:.1f} s behind, and restarts")

    def add(self, kind: str, detail: Mapping[str, Any], text: str) -> None:
        self._journal.add_event(self._ledger.step, kind, detail)
        log.warning("step %d: %s", self._ledger.step, text)
