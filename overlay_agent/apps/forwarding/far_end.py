"""Where a forward leads: a peer's service, waited for while the peer restarts."""

from collections.abc import Awaitable, Callable

import trio

from overlay_agent.apps.streams.channel import Channel, Service
from overlay_agent.apps.streams.service import Streams
from overlay_agent.base.decisions import Named
from overlay_agent.base.errors import (
    AmbiguousPeerError,
    OverlayError,
    PeerNotFoundError,
    PeerUnreachableError,
    RefusedError,
)
from peers.record import name_key
from peers.refusal import RefusalCode

# Seconds for which a new connection tries again. A restart of the peer, or of a hub, fits in them.
PATIENCE_S = 45.0
RETRY_S = 1.0

FindPeer = Callable[[str], Awaitable[Named]]


class FarEnd:
    def __init__(self, streams: Streams, find_peer: FindPeer, peer: str, service: Service) -> None:
        """`find_peer` must hold a name to the first key seen with it."""
        self.peer = peer
        self.service = service
        self.found: Named | None = None
        self._streams = streams
        self._find_peer = find_peer

    async def enquire(self) -> None:
        """Raises unless the peer says now that the service is there for us."""
        (await self._open(enquiry=True)).close()

    async def open(self) -> Channel:
        """Nothing has been sent when a try fails, so another is safe."""
        give_up_at = trio.current_time() + PATIENCE_S
        while True:
            try:
                return await self._open(enquiry=False)
            except OverlayError as error:
                if not _may_pass(error) or trio.current_time() + RETRY_S >= give_up_at:
                    raise
            await trio.sleep(RETRY_S)

    async def _open(self, *, enquiry: bool) -> Channel:
        self.found = peer = await self._find_peer(self.peer)
        if name_key(peer.name) != name_key(self.peer) and peer.id.hex().startswith(self.peer.lower()):
            # From here on the start of an id leads to this key, whoever shares it later.
            self.peer = peer.id.hex()
        try:
            return await self._streams.open(peer, self.service, enquiry=enquiry, wait=not enquiry)
        except trio.ClosedResourceError as error:
            # The node stopped while this connection waited for its turn.
            raise OverlayError(str(error)) from None


def _may_pass(error: OverlayError) -> bool:
    if isinstance(error, RefusedError):
        return error.code is RefusalCode.BUSY
    return isinstance(error, PeerUnreachableError | PeerNotFoundError) and not isinstance(
        error, AmbiguousPeerError
    )
