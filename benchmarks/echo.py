"""The yardsticks for a live run: round trips of 100 bytes between two processes, at QoS 0."""

import asyncio
import multiprocessing
import socket
import time

import aiomqtt

PAYLOAD = bytes(100)


def round_trips_per_second(client, port, count):
    """`client` is `with_aiomqtt` or `with_sockets`."""
    context = multiprocessing.get_context("spawn")
    ready = context.Event()
    echo = context.Process(target=client, args=(port, "ping", "pong", count, ready))
    echo.start()
    ready.wait()
    seconds = client(port, "pong", "ping", count, None)
    echo.join()
    return count / seconds


def with_aiomqtt(port, inbox, outbox, count, ready):
    """The side with `ready` echoes. The other starts, and gives the time taken."""

    async def bounce():
        no_delay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
        async with aiomqtt.Client("127.0.0.1", port, socket_options=no_delay) as client:
            await client.subscribe(inbox)
            messages = aiter(client.messages)
            if ready:
                ready.set()
            started = time.perf_counter()
            for _ in range(count):
                if ready:
                    await anext(messages)
                await client.publish(outbox, PAYLOAD)
                if not ready:
                    await anext(messages)
            return time.perf_counter() - started

    return asyncio.run(bounce())


def with_sockets(port, inbox, outbox, count, ready):
    """MQTT 3.1.1 written out by hand, so that no client library is measured."""

    def text(value):
        return len(value).to_bytes(2) + value.encode()

    def frame(kind, body):
        return bytes([kind, len(body)]) + body

    publish = frame(0x30, text(outbox) + PAYLOAD)
    with socket.create_connection(("127.0.0.1", port)) as link:
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        link.sendall(frame(0x10, text("MQTT") + bytes([4, 2, 0, 60]) + text(inbox)))
        link.recv(4, socket.MSG_WAITALL)
        link.sendall(frame(0x82, bytes([0, 1]) + text(inbox) + bytes([0])))
        link.recv(5, socket.MSG_WAITALL)
        if ready:
            ready.set()
        started = time.perf_counter()
        for _ in range(count):
            if ready:
                link.recv(len(publish), socket.MSG_WAITALL)
            link.sendall(publish)
            if not ready:
                link.recv(len(publish), socket.MSG_WAITALL)
        return time.perf_counter() - started
