"""The private connection over which Python and R exchange requests and replies.

R's standard streams are left to the user's code. A socket is the only other channel that R has on every system.
"""

import secrets
import selectors
import socket
import struct
import time
from collections.abc import Callable
from contextlib import suppress

_POLL_SECONDS = 0.1
_GREETING_SECONDS = 10
_LENGTH = struct.Struct("=d")
_READ_BYTES = 1 << 20


class Channel:
    """A socket on the loopback address that accepts only a client that first sends the secret `token`."""

    def __init__(self) -> None:
        self.token = secrets.token_hex(16)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port: int = self._listener.getsockname()[1]
        self._connection: socket.socket | None = None

    def send(self, content: bytes) -> None:
        with suppress(OSError):  # R has ended, which `receive` will report
            if self._connection:
                self._connection.sendall(content)

    def receive(self, timeout: float, is_running: Callable[[], bool]) -> bytes | None:
        """Wait for R's next reply. Return None if R ends first, and raise `TimeoutError` after `timeout` seconds.

        R connects again if the user's code has closed its connection.
        """
        deadline = time.monotonic() + timeout
        received = bytearray()
        while len(received) < _LENGTH.size or len(received) < _LENGTH.size + _LENGTH.unpack_from(received)[0]:
            if time.monotonic() > deadline:
                raise TimeoutError(f"R gave no answer in {timeout:g} seconds. Raise `timeout` if it needs longer")
            ready = _readable([self._listener, *filter(None, [self._connection])])
            if self._connection in ready:
                received += self._read()
            elif ready:
                self._accept()
            elif not is_running():
                return None
        return bytes(received[_LENGTH.size :])

    def close(self) -> None:
        self._listener.close()
        self._disconnect()

    def _read(self) -> bytes:
        assert self._connection
        with suppress(OSError):
            if content := self._connection.recv(_READ_BYTES):
                return content
        self._disconnect()
        return b""

    def _accept(self) -> None:
        client, _ = self._listener.accept()
        client.settimeout(_GREETING_SECONDS)
        greeting = b""
        with suppress(OSError):
            while len(greeting) < len(self.token) and (part := client.recv(len(self.token) - len(greeting))):
                greeting += part
        if not secrets.compare_digest(greeting, self.token.encode()):
            client.close()
            return
        client.settimeout(None)
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._disconnect()
        self._connection = client

    def _disconnect(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None


def _readable(sockets: list[socket.socket]) -> list[socket.socket]:
    """Return the sockets that have something to read, after waiting briefly for one."""
    with selectors.DefaultSelector() as selector:
        for item in sockets:
            selector.register(item, selectors.EVENT_READ, item)
        return [key.data for key, _ in selector.select(_POLL_SECONDS)]
