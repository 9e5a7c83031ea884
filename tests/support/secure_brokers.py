"""Mosquitto on loopback, with the settings and secrets that `fusionbed compose` wrote for its container."""

import os
import re
import subprocess
from contextlib import contextmanager

import yaml

from .brokers import Outsider, accepts, free_port
from .commands import wait_until
from .machine import program


class StackBroker:
    def __init__(self, folder):
        self.secrets = folder / "fusionbed-stack" / "secrets"
        self.port, self.tls_port = free_port(), free_port()
        self.url, self.tls_url = f"mqtt://127.0.0.1:{self.port}", f"mqtts://127.0.0.1:{self.tls_port}"
        self.log = folder / f"mosquitto-{self.port}.log"

    def password(self, user):
        return (self.secrets / f"{user}.password").read_text().strip()

    def client(self, user, *topics, **options):
        return Outsider(self.port, *topics, user=user, password=self.password(user), **options)

    def environment(self, user):
        file = self.secrets / f"{user}.password"
        return os.environ | {"FUSIONBED_USERNAME": user, "FUSIONBED_PASSWORD_FILE": str(file)}


@contextmanager
def stack_broker(folder, *, acl=True):
    """Without `acl` the passwords still hold, but any user may do anything."""
    broker = StackBroker(folder)
    compose = yaml.safe_load((folder / "docker-compose.yml").read_text())
    settings = compose["services"]["broker"]["environment"]["MOSQUITTO_CONF"]
    settings = settings.replace(" /tmp/", f" {broker.secrets}/")
    settings = settings.replace("listener 1883\n", f"listener {broker.port} 127.0.0.1\n")
    settings = settings.replace("listener 8883\n", f"listener {broker.tls_port} 127.0.0.1\n")
    assert all(line.endswith(" 127.0.0.1") for line in re.findall("^listener .*", settings, re.M))
    settings = settings.replace("connection_messages false\n", "")
    if not acl:
        settings = re.sub("acl_file .*\n", "", settings)
    config = folder / f"mosquitto-{broker.port}.conf"
    config.write_text(f"{settings}user root\nconnection_messages true\nlog_dest file {broker.log}\n")
    with subprocess.Popen([program("mosquitto"), "-c", config]) as process:
        try:
            wait_until(lambda: process.poll() is not None or accepts(broker.port), "Mosquitto to listen")
            assert process.poll() is None
            yield broker
        finally:
            process.kill()
