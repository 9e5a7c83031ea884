"""Experiments: the simulator, the launcher, sweeps, records and reports."""
