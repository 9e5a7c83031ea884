"""What the tests of sweeps and reports share."""

import csv
from html.parser import HTMLParser

ARRIVAL = "defaults.channel.arrival"

TRAPS = '''
import os, time
from pathlib import Path

import numpy as np

from fusionbed.plugins import Trigger


class Trap(Trigger):
    """Sends always. While the file `armed` exists, it first does what `does` says."""

    kind = "trap"
    does: str = "nothing"
    armed: str

    def decide(self, sample):
        armed = Path(self.armed)
        if armed.exists() and self.does == "raise":
            raise ZeroDivisionError("sprung")
        if armed.exists() and self.does == "crash":
            os._exit(9)
        if armed.exists() and self.does == "hang":
            armed.with_name("hanging").touch()
            while armed.exists():
                time.sleep(0.02)
        return np.ones(sample.runs, dtype=bool)
'''


def scalar(a=1.2, **settings):
    """One all but noiseless sensor, so that the mean prior variance is 1 / (1 - (1 - arrival) a²)."""
    return {
        "steps": 60,
        "plant": {"A": a, "Q": 1.0},
        "defaults": {"channel": {"kind": "bernoulli", "arrival": 0.8}},
        "sensors": [{"id": "s1", "C": 1.0, "R": 1e-6}],
    } | settings


def read_table(folder):
    with (folder / "results.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


class Page(HTMLParser):
    """A report's tags, its text, and the command that it gives."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.command = [], "", ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += f"{data}\n"
        if self.tags and self.tags[-1][1].get("class") == "command":
            self.command += data

    def after(self, label):
        lines = self.text.splitlines()
        return lines[next(i for i, line in enumerate(lines) if line.startswith(label)) + 1]

    def pictures(self):
        return [attributes["alt"] for tag, attributes in self.tags if tag == "img"]
