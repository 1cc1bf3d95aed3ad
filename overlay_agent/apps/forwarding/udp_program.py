"""The exposing end of one UDP flow: a socket of its own towards the local program."""

import errno
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress

from overlay_agent.base.error_text import error_text
from overlay_agent.base.host import Network
from overlay_agent.base.sockets import Sent, UdpSocket
from planner.address import Address

# Datagrams kept, until the program first answers, to be sent again at its next address.
MAX_UNANSWERED = 8


class UdpProgram:
    """A name such as `localhost` has several addresses, and only ICMP tells at which no one listens."""

    def __init__(
        self,
        network: Network,
        addresses: list[Address],
        on_answer: Callable[[bytes], object],
        counts: Counter[str],
    ) -> None:
        """Raises OSError."""
        self._network = network
        self._on_answer = on_answer
        self._counts = counts
        self._ways = deque((to, ip) for to in addresses if (ip := network.source_ip(to.ip)))
        if not self._ways:
            raise OSError(errno.ENETUNREACH, error_text(errno.ENETUNREACH))
        self._unanswered: deque[bytes] = deque(maxlen=MAX_UNANSWERED if len(self._ways) > 1 else 0)
        self._moves_left = 0
        self._udp = self._open(*self._ways[0])

    def send(self, data: bytes) -> None:
        self._unanswered.append(data)
        self._moves_left = len(self._ways) - 1
        if self._udp.send(data, self._ways[0][0]) is not Sent.OK:
            self._counts["datagrams_undelivered"] += 1

    def close(self) -> None:
        self._udp.close()

    def _open(self, to: Address, source_ip: str) -> UdpSocket:
        def on_datagram(data: bytes, source: Address) -> None:
            if source == to:
                self._unanswered.clear()
                self._on_answer(data)

        udp = self._network.open_udp(Address(source_ip, 0), on_datagram)
        if len(self._ways) > 1:
            udp.on_unreachable = self._try_the_next
        return udp

    def _try_the_next(self, refused: Address) -> None:
        if self._moves_left and refused == self._ways[0][0]:
            self._moves_left -= 1
            with suppress(OSError):
                left, self._udp = self._udp, self._open(*self._ways[1])
                left.close()
                self._ways.rotate(-1)
                for data in self._unanswered:
                    self._udp.send(data, self._ways[0][0])
