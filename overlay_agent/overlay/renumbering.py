"""Getting ahead of a record of this node that the overlay holds from a past that the node has forgotten.

A node that was restored from an image, or whose clock went back, signs numbers that it has used before.
Everyone would go on believing the old record, and look for the node at homes that it no longer has.
"""

from overlay_agent.base.context import NodeContext
from overlay_agent.base.decisions.host import Cloned, Renumbered
from overlay_agent.base.signals import Coalescer
from overlay_agent.link.peer import Peer
from overlay_agent.overlay.directory import records_in
from overlay_agent.overlay.key_router import KeyRouter
from overlay_agent.overlay.linked_supernodes import LinkedSupernodes
from overlay_agent.overlay.local_node import LocalNode
from overlay_agent.overlay.peer_cache import SEQ_BLOCK
from peers.record import Record
from peers.wire.overlay import Found, Lookup
from planner.causes import Cause, Certainty, Diagnosis

RETRY_S = 2.0
# A clone takes the homes back within a keep-alive or two, which renews the finding.
CLONE_MEMORY_S = 180.0
_CLONED = (
    "While this node ran, another signed a record with this node's key. Unless the machine was just resumed "
    "from a snapshot, two machines run one key. Stop one, or give it a new state folder."
)


class Renumbering:
    """Looks up the node's own record after a restart, and after a supernode has stopped answering it."""

    def __init__(
        self, context: NodeContext, local: LocalNode, supernodes: LinkedSupernodes, router: KeyRouter
    ) -> None:
        self._context = context
        self._clock = context.host.clock
        self._own = local.own
        self._peer_cache = local.peer_cache
        self._supernodes = supernodes
        self._router = router
        self._in_doubt = local.ran_before
        # No record of an earlier run is ahead of this one's any more.
        self._caught_up = not local.ran_before
        self._cloned_at = float("-inf")
        self._look_now = Coalescer(self._clock, 0, self._look)
        self._look_soon = Coalescer(self._clock, RETRY_S, self._look)
        supernodes.added.connect(self._on_added)
        supernodes.removed.connect(self._on_removed)
        context.problems.watch(self._problem)

    def _on_added(self, peer: Peer) -> None:
        if self._in_doubt:
            self._look_now()

    def _on_removed(self, peer: Peer) -> None:
        """It may have given our session to another machine with this key."""
        if peer.path is None and not peer.closed:
            self._in_doubt = True
            self._look_soon()

    def _look(self) -> None:
        if self._in_doubt and self._supernodes:
            self._in_doubt = False
            self._router.call(Lookup(self._own.id, origin=self._own.id), Found, self._on_found)

    def _on_found(self, found: Found | None) -> None:
        if found is None:
            self._in_doubt = True
            self._look_soon()
            return
        own = self._own.record
        for record in records_in(found):
            if record.id == own.id and record.seq >= own.seq and record.signed != own.signed:
                self._overtake(record)
        self._caught_up = True

    def _overtake(self, record: Record) -> None:
        reason = "The overlay holds a later record of this node than it remembers, so it signs a new one."
        self._context.recorder.log(Renumbered(self._own.record.seq, record.seq), reason)
        if self._caught_up:
            self._context.recorder.log(Cloned(Diagnosis(Cause.CLONED_KEY, Certainty.LIKELY)), _CLONED)
            self._cloned_at = self._clock.now()
        # A whole block, for peers may hold still later ones from the same run.
        self._peer_cache.reserve_from(record.seq + SEQ_BLOCK)
        self._own.count_from(record.seq + SEQ_BLOCK)

    def _problem(self) -> str | None:
        return _CLONED if self._clock.now() - self._cloned_at < CLONE_MEMORY_S else None
