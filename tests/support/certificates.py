"""A throwaway certificate authority, made with the commands that docs/security.md gives."""

import ssl
import subprocess

from .machine import program


class Authority:
    def __init__(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.cert = folder, folder / "ca.crt"
        self._request("ca", "-addext", "keyUsage=keyCertSign")

    def issue(self, name, valid_for="IP:127.0.0.1"):
        """The paths of a new certificate and its key."""
        self._request(
            name,
            *("-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"),
            *("-addext", f"subjectAltName={valid_for}"),
        )
        return self.folder / f"{name}.crt", self.folder / f"{name}.key"

    def client_context(self, identity=None):
        context = ssl.create_default_context(cafile=self.cert)
        if identity:
            context.load_cert_chain(*identity)
        return context

    def _request(self, name, *options):
        key = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", f"{name}.key")
        subprocess.run(
            [
                program("openssl"),
                "req",
                "-x509",
                *key,
                "-subj",
                f"/CN={name}",
                "-out",
                f"{name}.crt",
                *options,
            ],
            cwd=self.folder,
            check=True,
            capture_output=True,
        )
