"""The `[[faults]]` tables: what is broken on purpose, and when."""

from ..model.parts import Count, Table


class Fault(Table):
    kind: str
    target: str
    step: Count
