"""Bounds, stability and design."""
