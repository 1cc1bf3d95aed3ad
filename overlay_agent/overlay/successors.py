"""Noticing that a member which does not answer may have been reinstalled, under its old name."""

import shlex

from overlay_agent.base.host import Clock
from overlay_agent.link.path import NEVER
from overlay_agent.overlay.directory import records_in
from overlay_agent.overlay.key_router import KeyRouter
from overlay_agent.overlay.peer_cache import PeerCache
from peers.bounded import put_newest
from peers.record import name_key
from peers.wire.codec import NodeId
from peers.wire.overlay import Found, Lookup

FRESH_S = 20.0
MAX_SILENT = 64


class Successors:
    def __init__(self, clock: Clock, router: KeyRouter, peer_cache: PeerCache) -> None:
        self._clock = clock
        self._router = router
        self._peer_cache = peer_cache
        # For each silent member, another key that claims its name.
        self._claimants: dict[NodeId, NodeId] = {}
        self._looked_at: dict[NodeId, float] = {}

    def look_for(self, peer_id: NodeId) -> None:
        def on_found(found: Found | None) -> None:
            self._claimants.pop(peer_id, None)
            for record in records_in(found):
                if record.id != peer_id and not record.ended:
                    put_newest(self._claimants, peer_id, record.id, MAX_SILENT)

        now = self._clock.now()
        if now - self._looked_at.get(peer_id, NEVER) > FRESH_S:
            put_newest(self._looked_at, peer_id, now, MAX_SILENT)
            if name := self._peer_cache.pinned_name(peer_id):
                self._router.call(Lookup(name_key(name)), Found, on_found)

    def advice(self, peer_id: NodeId) -> str | None:
        claimant, name = self._claimants.get(peer_id), self._peer_cache.pinned_name(peer_id)
        if claimant is None or name is None:
            return None
        return (
            f"A member with another key, {claimant.hex()}, now has that name too. If it is the same "
            f"machine, reinstalled, run `overlay-agent forget {shlex.quote(name)}`."
        )
