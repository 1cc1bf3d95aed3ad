"""One of the node's main UDP sockets."""

from collections import Counter
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from overlay_agent.base.sockets import DatagramHandler, Sent, UdpSocket
from overlay_agent.link.contacts import Contacts
from planner.address import Address

H = TypeVar("H")


class _Handler(Generic[H]):
    """Set on the socket inside, so that a datagram costs no call on the way in."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, main: "MainSocket", owner: type | None = None) -> H:
        handler: H = getattr(main._socket, self._name)
        return handler

    def __set__(self, main: "MainSocket", handler: H) -> None:
        main._handlers[self._name] = handler
        setattr(main._socket, self._name, handler)


class MainSocket:
    """A UdpSocket that remembers where it sent.

    The socket inside can be swapped while paths and services keep this one, so `local` may change.
    """

    on_datagram: _Handler[DatagramHandler] = _Handler()
    on_batch: _Handler[Callable[[list[bytes], Address], None] | None] = _Handler()
    on_too_big: _Handler[Callable[[Address, int], None] | None] = _Handler()
    on_unreachable: _Handler[Callable[[Address], None] | None] = _Handler()

    def __init__(self, socket: UdpSocket, counts: Counter[str]) -> None:
        self._socket = socket
        self._counts = counts
        self._last: Address | None = None
        self._handlers: dict[str, Any] = {}
        self.local = socket.local
        self.contacted = Contacts()

    def send(self, data: bytes, to: Address, *, ttl: int | None = None, df: bool = False) -> Sent:
        if to is not self._last:
            self._last = to
            self.contacted.add(to)
        sent = self._socket.send(data, to, ttl=ttl, df=df)
        if sent is Sent.LOST:
            self._counts["send_failed"] += 1
        return sent

    def send_many(self, datagrams: list[bytes], to: Address) -> Sent:
        if to is not self._last:
            self._last = to
            self.contacted.add(to)
        sent = self._socket.send_many(datagrams, to)
        if sent is Sent.LOST:
            self._counts["send_failed"] += 1
        return sent

    def forget_sources(self) -> None:
        self._socket.forget_sources()

    def close(self) -> None:
        self._socket.close()

    def swap(self, socket: UdpSocket) -> UdpSocket:
        """Returns the socket before, which is still open."""
        former, self._socket, self.local = self._socket, socket, socket.local
        for name, handler in self._handlers.items():
            setattr(socket, name, handler)
        return former

    def forget_old_contacts(self) -> None:
        self._last = None
        self.contacted.age()
