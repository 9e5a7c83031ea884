"""The errors that a user sees. Each message is complete without a traceback."""


class FusionbedError(Exception):
    """Base of every error that fusionbed raises on purpose."""

    exit_status = 1


class InputError(FusionbedError, ValueError):
    """A scenario, file or argument is wrong. The message names the file, the field and the cause."""

    exit_status = 2


class RunError(FusionbedError, RuntimeError):
    """Something failed while running: a broker, a process or a disk."""
