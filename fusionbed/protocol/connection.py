"""Keeps a state machine connected to a broker. The one module that imports the MQTT client.

The event loop drives paho directly: a message goes from the socket to the machine, and its answer
back, in one callback, with no queue between them that could grow. Everything is QoS 0, since the
protocol repeats what matters.
"""

import asyncio
import contextlib
import logging
import math
import random
import socket
import ssl
from collections.abc import Callable
from time import monotonic
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from ..errors import RunError
from .address import Broker
from .machine import Machine, Outgoing

KEEPALIVE_S = 6
CONNECT_TIMEOUT_S = 3.0
HANDSHAKE_TIMEOUT_S = 10.0
RETRY_S = (0.05, 1.0)
MAX_BACKLOG_BYTES = 8 * 2**20
_READS_BEFORE_A_TICK = 200

log = logging.getLogger("mqtt")


class Connection:
    """Build the machine with `send`, then await `serve`.

    It reconnects with back-off, for ever unless `first_timeout_s` (never connected) or `timeout_s`
    (connection lost) is given. Refused credentials or certificates end it at once with a RunError.
    """

    def __init__(
        self, broker: Broker, *, first_timeout_s: float | None = None, timeout_s: float | None = None
    ) -> None:
        self.online = False
        self._broker, self._timeout_s, self._first_timeout_s = broker, timeout_s, first_timeout_s
        self._client: Client | None = None
        self._arrived: list[MQTTMessage] = []
        self._backlog = 0
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._wake = asyncio.Event()
        self._stopping = self._subscribed = False
        self._failure: BaseException | None = None

    def send(self, message: Outgoing) -> None:
        """Publish, or drop the message if the broker is away or too far behind."""
        client = self._client
        if client is None or not self.online or self._backlog > MAX_BACKLOG_BYTES:
            return
        client.publish(message.topic, message.payload, retain=message.retain)
        if client.want_write():
            self._backlog += len(message.payload)
            self._write_when_ready(client)

    def stop(self) -> None:
        self._stopping = True
        self._wake.set()

    def call(self, action: Callable[[float], None]) -> None:
        """Let something outside act on the machine, given the time."""
        self._guarded(lambda: action(monotonic()))

    async def serve(self, machine: Machine) -> None:
        """Run until the machine is done, or `stop` is called."""
        self._machine, self._loop = machine, asyncio.get_running_loop()
        delay, away_since, timeout_s, said = RETRY_S[0], monotonic(), self._first_timeout_s, False
        try:
            while not self._stopping:
                cause = await self._session()
                if self._failure is not None:
                    raise self._failure
                if self._stopping:
                    break
                if self.online:
                    self.online = False
                    self.call(machine.disconnected)
                    delay, away_since, timeout_s, said = RETRY_S[0], monotonic(), self._timeout_s, False
                if timeout_s is not None and monotonic() - away_since >= timeout_s:
                    raise RunError(f"cannot reach the broker at {self._broker}: {cause}")
                if not said and (timeout_s is None or monotonic() - away_since > 2.0):
                    said = True
                    log.warning("no broker at %s (%s); trying again", self._broker, cause)
                await self._sleep(delay * random.uniform(0.5, 1.0))
                delay = min(2 * delay, RETRY_S[1])
        finally:
            self.online, self._stopping = False, True
            if self._timer:
                self._timer.cancel()

    async def _session(self) -> str:
        """One connection, from its start to its end. Gives the cause of the end."""
        client = self._new_client()
        try:
            await asyncio.to_thread(client.connect, self._broker.host, self._broker.port, KEEPALIVE_S)
        except ssl.SSLCertVerificationError as error:
            raise RunError(
                f"the certificate of {self._broker} is not trusted: {error.verify_message}; "
                "set FUSIONBED_CA_FILE to its authority's"
            ) from None
        except OSError as error:
            return str(error.strerror or error)
        if (sock := client.socket()) is None:
            return self._unanswered()
        assert isinstance(sock, socket.socket)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # with Nagle, a slot takes 40 ms
        self._client, self._backlog, self._subscribed = client, 0, False
        descriptor, started = sock.fileno(), monotonic()
        client.on_socket_close = lambda *_: self._closed(descriptor)
        self._loop.add_reader(descriptor, self._guarded, self._read)
        handshake_s = min(HANDSHAKE_TIMEOUT_S, max(self._first_timeout_s or math.inf, CONNECT_TIMEOUT_S))
        try:
            while (
                self._client and not self._stopping and (self.online or monotonic() - started < handshake_s)
            ):
                self._write_when_ready(client)
                await self._sleep(KEEPALIVE_S / 4)
                client.loop_misc()
        finally:
            await self._hang_up(client, sock)
        return "the connection was lost" if self.online else self._unanswered()

    def _unanswered(self) -> str:
        hint = "want a client certificate" if self._broker.tls else "want mqtts://"
        return f"it accepted the connection, but did not answer as an MQTT broker; it may {hint}"

    def _new_client(self) -> Client:
        client = Client(CallbackAPIVersion.VERSION2, self._machine.name, reconnect_on_failure=False)
        client.connect_timeout = CONNECT_TIMEOUT_S
        if self._broker.tls:
            client.tls_set_context(self._broker.tls)
        if self._broker.username:
            client.username_pw_set(self._broker.username, self._broker.password)
        if will := self._machine.will():
            client.will_set(will.topic, will.payload, retain=will.retain)
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_message = lambda _client, _data, message: self._arrived.append(message)
        return client

    def _on_connect(self, client: Client, _data: Any, _flags: Any, reason: ReasonCode, _: Any) -> None:
        if not reason.is_failure:
            client.subscribe([(topic, 0) for topic in self._machine.subscriptions()])
        elif reason != "Server unavailable":
            who = (
                f"the user {self._broker.username!r}"
                if self._broker.username
                else "a client with no user name"
            )
            raise RunError(
                f"the broker at {self._broker} refused {who}: {reason}. "
                "Check FUSIONBED_USERNAME, and FUSIONBED_PASSWORD or FUSIONBED_PASSWORD_FILE"
            )

    def _on_subscribe(self, _client: Client, _data: Any, _id: int, reasons: list[ReasonCode], _: Any) -> None:
        for topic, reason in zip(self._machine.subscriptions(), reasons, strict=False):
            if reason.is_failure:
                raise RunError(f"the broker at {self._broker} refused a subscription to {topic}")
        self._subscribed = True

    def _read(self) -> bool:
        """Take one packet from the socket, and whatever TLS has decrypted beyond it. True if any came."""
        client, came = self._client, False
        while client is not None:
            client.loop_read()
            if self._subscribed and not self.online and self._client:
                self.online = True
                self._machine.connected(monotonic())
            while self._arrived:
                message, came = self._arrived.pop(0), True
                if not self._machine.done:
                    self._machine.receive(message.topic, bytes(message.payload), monotonic())
            if client.want_write():
                self._write_when_ready(client)
            sock = client.socket()
            if not (isinstance(sock, ssl.SSLSocket) and sock.pending()):
                break
        return came

    def _write_when_ready(self, client: Client) -> None:
        if (sock := client.socket()) is not None and client.want_write():
            self._loop.add_writer(sock.fileno(), self._write, client, sock.fileno())

    def _write(self, client: Client, descriptor: int) -> None:
        client.loop_write()
        if self._client is client and not client.want_write():
            self._backlog = 0
            self._loop.remove_writer(descriptor)

    def _tick(self) -> None:
        self._timer, self._timer_at = None, math.inf
        # What came in time must not be called late because this process was slow to look.
        for _ in range(_READS_BEFORE_A_TICK):
            if not self._read():
                break
        if not self._machine.done:
            self._machine.tick(monotonic())

    def _guarded(self, action: Callable[[], object]) -> None:
        """Run a callback of the loop, then follow the machine's deadline. An error ends `serve`."""
        try:
            action()
        except Exception as error:
            self._failure = self._failure or error
        if self._failure is not None or self._machine.done:
            self._machine.done = True
            self.stop()
        elif (deadline := self._machine.deadline()) < self._timer_at and not self._stopping:
            if self._timer:
                self._timer.cancel()
            self._timer_at = deadline
            self._timer = self._loop.call_later(max(deadline - monotonic(), 0.0), self._guarded, self._tick)

    def _closed(self, descriptor: int) -> None:
        self._loop.remove_reader(descriptor)
        self._loop.remove_writer(descriptor)
        self._client = None
        self._wake.set()

    async def _hang_up(self, client: Client, sock: socket.socket) -> None:
        if self._client and self.online:
            self._stopping = True
            self._machine.leave(monotonic())
            self._machine.done = True
            # Closing with unread data resets the connection, and the broker may then drop the goodbye.
            client.unsubscribe(self._machine.subscriptions())
            client.on_unsubscribe = _disconnect
            give_up = monotonic() + 1.0
            while self._client and monotonic() < give_up:
                self._write_when_ready(client)
                await self._sleep(0.05)
        if self._client:
            self._closed(sock.fileno())
            client.on_socket_close = None
            sock.close()

    async def _sleep(self, seconds: float) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._wake.wait()
        self._wake.clear()


def _disconnect(client: Client, *_: Any) -> None:
    client.disconnect()
