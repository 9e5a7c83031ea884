"""Redraws the numerical examples of the five papers. See docs/reproduce.md."""
