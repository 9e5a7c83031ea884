"""Which settings of a sensor a control message can change."""

from typing import Literal

TUNABLE: dict[str, Literal["trigger", "channel"]] = {
    "arrival": "channel",
    "mean_snr_db": "channel",
    "threshold": "trigger",
    "thresholds": "trigger",
}
"""Each such field of a Control, and the part of the sensor that has a field of the same name."""
