"""What streams and datagrams need from below: an authenticated, encrypted and lossy way to each peer."""

from typing import Protocol

from peers.round_trip import RoundTrip


class Transport(Protocol):
    def send_packets(self, peer_id: bytes, packets: list[bytes]) -> None: ...

    def send_datagram(self, peer_id: bytes, payload: bytes) -> None: ...

    def room(self, peer_id: bytes) -> int:
        """The largest packet that now travels whole. Larger ones are split."""

    def round_trip(self, peer_id: bytes) -> RoundTrip: ...

    def way(self, peer_id: bytes) -> object:
        """Stands for the path or relay in use, and only changes with it."""

    def relayed_receipt_timeout(self, peer_id: bytes) -> float | None:
        """None if the way is direct."""

    def held_back(self, peer_id: bytes) -> None:
        """There is more for this peer than the way takes, so a better way would be worth having."""
