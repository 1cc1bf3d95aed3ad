"""What streams and datagrams need from below: an authenticated, encrypted and lossy path to each peer."""

from collections.abc import Callable
from typing import Protocol

from peers.round_trip import RoundTrip


class Transport(Protocol):
    def send_packets(self, peer_id: bytes, packets: list[bytes], talks: bool = False) -> None:
        """`talks` says that an application uses the peer, and not only the node itself."""

    def send_datagram(self, peer_id: bytes, payload: bytes) -> None: ...

    def room(self, peer_id: bytes) -> int:
        """The largest packet that now travels whole. Larger ones are split."""

    def round_trip(self, peer_id: bytes) -> RoundTrip: ...

    def quota(self, peer_id: bytes) -> float:
        """How many bytes the path's pacer lets leave now."""

    def wait_for_quota(self, peer_id: bytes, wake: Callable[[], bool]) -> None:
        """Calls `wake` whenever there may be more, until it returns False."""

    def on_frame(self, peer_id: bytes, frame: bytes) -> None:
        """A large frame of the session has arrived."""
