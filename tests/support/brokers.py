"""A real broker for a test, on a free loopback port."""

import json
import subprocess
from contextlib import contextmanager

from .commands import script
from .machine import program


class RunningBroker:
    def __init__(self, engine, port):
        self.engine, self.port, self.process = engine, port, None

    def start(self):
        """Start it, on the port that it had before. Returns once it accepts connections."""
        command = [
            script("fusionbed-broker"),
            "--engine",
            self.engine,
            "--port",
            str(self.port),
            "--watch-stdin",
        ]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        line = self.process.stdout.readline()
        assert line, f"the broker ended with status {self.process.wait()}"
        announced = json.loads(line)
        self.url, self.pid = announced["url"], announced["pid"]
        self.port = int(self.url.rpartition(":")[2])

    def stop(self):
        if self.process:
            self.process.communicate(timeout=30)
            self.process = None

    def restart(self):
        self.stop()
        self.start()


@contextmanager
def running_broker(engine="mosquitto", port=0):
    if engine == "mosquitto":
        program("mosquitto")
    broker = RunningBroker(engine, port)
    try:
        broker.start()
        yield broker
    finally:
        broker.stop()
