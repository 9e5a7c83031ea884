"""amqtt, a broker in pure Python, for machines without Mosquitto."""

import asyncio
import io
import logging
import os
import socket
import sys
import warnings
from collections.abc import Callable

from amqtt.adapters import ReaderAdapter, StreamWriterAdapter
from amqtt.broker import Broker

from .listening import listen

MESSAGE_LIMIT_BYTES, PACKET_LIMIT_BYTES = 1 << 20, 2 << 20  # as in mosquitto.conf
PUBLISH, QOS_BITS = 3, 0b110


class _LimitedReader(ReaderAdapter):  # type: ignore[misc,unused-ignore]
    """Hands amqtt one whole packet at a time, and applies the size limits that it lacks."""

    def __init__(self, stream: asyncio.StreamReader) -> None:
        self._stream = stream
        self._packet = io.BytesIO()
        self._ended = False

    async def read(self, n: int = -1) -> bytes:
        while not (data := self._packet.read(n)) and n and not self._ended:
            try:
                self._packet = io.BytesIO(await self._next_packet())
            except (EOFError, OSError):
                self._ended = True
        if n and not data:
            raise asyncio.IncompleteReadError(b"", n)
        return data

    def feed_eof(self) -> None:
        self._stream.feed_eof()

    async def _next_packet(self) -> bytes:
        """The next packet, or nothing in place of a message that is too large."""
        header = await self._stream.readexactly(2)
        while header[-1] & 0x80 and len(header) < 5:
            header += await self._stream.readexactly(1)
        length = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(header[1:]))
        if length > PACKET_LIMIT_BYTES:
            raise EOFError
        body = await self._stream.readexactly(length)
        if header[0] >> 4 == PUBLISH:
            topic_and_id = 2 + int.from_bytes(body[:2]) + (2 if header[0] & QOS_BITS else 0)
            if length - topic_and_id > MESSAGE_LIMIT_BYTES:
                return b""
        return header + body


def serve(port: int, ready: Callable[[int, int], None]) -> None:
    """Run the broker until this thread is interrupted. `ready` is told its port and process id."""
    logging.disable()  # amqtt logs a traceback for each client that goes away
    warnings.simplefilter("ignore")
    if sys.platform == "win32":
        loop = asyncio.new_event_loop()
    else:
        import uvloop

        loop = uvloop.new_event_loop()
    loop.run_until_complete(_serve(listen(port), ready))


async def _serve(listener: socket.socket, ready: Callable[[int, int], None]) -> None:
    broker = Broker(
        {
            "listeners": {"default": {"type": "external"}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
    )
    await broker.start()

    async def connected(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await broker.external_connected(_LimitedReader(reader), StreamWriterAdapter(writer), "default")
        finally:
            writer.close()

    port = listener.getsockname()[1]
    server = await asyncio.start_server(connected, sock=listener, backlog=4096)
    ready(port, os.getpid())
    await server.serve_forever()
