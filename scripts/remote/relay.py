"""A TCP relay on loopback that delays bytes without limiting their rate."""

import queue
import socket
import threading
import time
from contextlib import suppress

CHUNK_BYTES = 1 << 20
LOOPBACK = "127.0.0.1"


class Relay:
    def __init__(self, target_port: int) -> None:
        self.round_trip_seconds = 0.0
        self.target_port = target_port
        self.listener = socket.create_server((LOOPBACK, 0))
        self.port: int = self.listener.getsockname()[1]
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self) -> None:
        while True:
            near = self.listener.accept()[0]
            far = socket.create_connection((LOOPBACK, self.target_port))
            for source, sink in ((near, far), (far, near)):
                sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                line: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()
                threading.Thread(target=self.take, args=(source, line), daemon=True).start()
                threading.Thread(target=give, args=(line, sink), daemon=True).start()

    def take(self, source: socket.socket, line: queue.SimpleQueue[tuple[float, bytes]]) -> None:
        with suppress(ConnectionError):
            while chunk := source.recv(CHUNK_BYTES):
                line.put((time.monotonic() + self.round_trip_seconds / 2, chunk))
        line.put((0, b""))


def give(line: queue.SimpleQueue[tuple[float, bytes]], sink: socket.socket) -> None:
    with suppress(OSError):
        for due, chunk in iter(line.get, (0, b"")):
            if (left := due - time.monotonic()) > 0:
                time.sleep(left)
            sink.sendall(chunk)
        sink.shutdown(socket.SHUT_WR)
