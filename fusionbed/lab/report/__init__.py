"""One self-contained HTML page for a run's record or a sweep."""

from .writing import write_report

__all__ = ["write_report"]
