"""Where a broker is, and the credentials for it.

Credentials come from the environment alone, so that they reach no record, log or process list.
"""

import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from ..errors import InputError

CREDENTIAL_VARIABLES = tuple(
    f"FUSIONBED_{name}"
    for name in ("USERNAME", "PASSWORD", "PASSWORD_FILE", "CA_FILE", "CERT_FILE", "KEY_FILE")
)
_PORTS = {"mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    tls: ssl.SSLContext | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    @classmethod
    def from_url(cls, url: str) -> Self:
        """mqtt://HOST[:PORT] or mqtts://HOST[:PORT], with the credentials that the environment gives."""
        if "@" in url:
            raise InputError(
                "--broker must not hold credentials, which a process list would show; "
                "set FUSIONBED_USERNAME, and FUSIONBED_PASSWORD or FUSIONBED_PASSWORD_FILE"
            )
        try:
            parts = urlsplit(url)
            port = _PORTS[parts.scheme] if parts.port is None else parts.port
            host = parts.hostname or ""
            host.encode("idna")
            sound = parts.scheme in _PORTS and host and port and parts.path in ("", "/") and not parts.query
        except (ValueError, KeyError):
            sound = False
        if not sound:
            raise InputError(f"--broker {url!r:.100}: expected mqtt://HOST:PORT or mqtts://HOST:PORT")
        username, password = os.environ.get("FUSIONBED_USERNAME") or None, _password()
        if password is not None and username is None:
            raise InputError("FUSIONBED_USERNAME is not set, but a password is")
        return cls(host, port, _tls() if parts.scheme == "mqtts" else None, username, password)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


def _password() -> str | None:
    file = os.environ.get("FUSIONBED_PASSWORD_FILE")
    if not file:
        return os.environ.get("FUSIONBED_PASSWORD") or None
    try:
        return Path(file).read_text("utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise InputError(f"FUSIONBED_PASSWORD_FILE: {file} cannot be read: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"FUSIONBED_PASSWORD_FILE: {file} is not UTF-8 text") from None


def _tls() -> ssl.SSLContext:
    authority, certificate, key = (
        os.environ.get(f"FUSIONBED_{n}_FILE") or None for n in ("CA", "CERT", "KEY")
    )
    try:
        context = ssl.create_default_context(cafile=authority)
    except OSError as error:
        raise InputError(f"FUSIONBED_CA_FILE: {authority} is not a readable certificate: {error}") from None
    if key and not certificate:
        raise InputError("FUSIONBED_KEY_FILE is set, but FUSIONBED_CERT_FILE is not")
    if certificate:
        try:
            context.load_cert_chain(certificate, key, password="")
        except OSError as error:
            raise InputError(
                f"FUSIONBED_CERT_FILE: {certificate} cannot be loaded with the unencrypted key "
                f"in {key or certificate}: {error}"
            ) from None
    return context
