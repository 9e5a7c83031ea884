"""What a trigger or a channel of your own is built from. See docs/plugins.md."""

from .model.channels import Channel, Link
from .model.empty_slot import EmptySlot, empty_slot_weight
from .model.parts import Count, NonNegative, Probability
from .model.radio import Transceiver
from .model.slots import SILENT
from .model.triggers import Sample, Trigger

__all__ = [
    "SILENT",
    "Channel",
    "Count",
    "EmptySlot",
    "Link",
    "NonNegative",
    "Probability",
    "Sample",
    "Transceiver",
    "Trigger",
    "empty_slot_weight",
]
