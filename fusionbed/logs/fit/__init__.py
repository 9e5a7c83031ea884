"""Fitting a plant to a sensor log, and a channel to a link trace."""
