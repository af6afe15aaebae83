"""A relay on loopback that delays every byte, as a long cable does, and limits no bandwidth."""

import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from queue import SimpleQueue
from typing import Any


@contextmanager
def slow_link(target: str, round_trip: float) -> Iterator[str]:
    """Yields the address that leads to `target`."""
    host, port = target.rsplit(":", 1)

    def accept() -> None:
        while True:
            near, far = listener.accept()[0], socket.create_connection((host, int(port)))
            for source, sink in ((near, far), (far, near)):
                sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                _in_background(_read, source, line := SimpleQueue(), round_trip / 2)
                _in_background(_write, line, sink)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        _in_background(accept)
        yield f"127.0.0.1:{listener.getsockname()[1]}"


def _in_background(work: Callable[..., None], *args: Any) -> None:
    def until_closed() -> None:
        with suppress(OSError):
            work(*args)

    threading.Thread(target=until_closed, daemon=True).start()


def _read(source: socket.socket, line: SimpleQueue, delay: float) -> None:
    while data := source.recv(2**20):
        line.put((time.monotonic() + delay, data))


def _write(line: SimpleQueue, sink: socket.socket) -> None:
    while True:
        due, data = line.get()
        time.sleep(max(due - time.monotonic(), 0))
        sink.sendall(data)
