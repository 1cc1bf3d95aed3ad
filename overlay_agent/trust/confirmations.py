"""Which members have not yet confirmed what this node's operator has taken away from another."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import trio
from attrs import frozen

from overlay_agent.base.context import NodeContext
from overlay_agent.base.errors import OverlayError
from overlay_agent.link.layer import LinkLayer
from overlay_agent.link.peer import Peer
from overlay_agent.overlay.connector import Connector
from overlay_agent.trust.credentials import Credentials
from overlay_agent.trust.reconciler import Reconciler
from overlay_agent.trust.roster import visit_each
from peers.refusal import RefusalCode
from peers.trust.statements import Signed
from peers.wire.codec import NodeId
from peers.wire.general import Ok, Refused
from peers.wire.trust import MAX_PROOFS, Confirm

PATIENCE_S = 5.0


@frozen
class _Awaited:
    # As in "has not confirmed the removal of laptop".
    what: str
    # Counts up, so that one number for each member says how far it has confirmed.
    number: int


class Confirmations:
    def __init__(
        self,
        context: NodeContext,
        credentials: Credentials,
        link: LinkLayer,
        connector: Connector,
        reconciler: Reconciler,
    ) -> None:
        self._tasks = context.tasks
        self._credentials = credentials
        self._requests = link.requests
        self._connector = connector
        self._reconciler = reconciler
        # By the statement's digest.
        self._awaited = credentials.journal.table("awaited", _Awaited)
        # For each member that owes a confirmation, the number of the first that it owes.
        self._owed_from = credentials.journal.table("unconfirmed", int)
        link.requests.serve_async(Confirm, self._on_confirm)
        link.peers.admitted.connect(lambda peer, arrival: self._on_admitted(peer))

    def expect(self, statement: Signed[Any], what: str) -> None:
        credentials, ledger = self._credentials, self._credentials.ledger
        assert ledger
        members = {
            each.id for each in ledger.members(credentials.now()) if not each.has_expired(credentials.now())
        }
        for gone in [each for each in self._owed_from if each not in members]:
            del self._owed_from[gone]
        number = 1 + max((each.number for each in self._awaited.values()), default=0)
        oldest = min(self._owed_from.values(), default=number)
        # Whoever has missed an older one has missed these too, so it is still shown.
        for digest, each in list(self._awaited.items()):
            if each.number < max(oldest, number - MAX_PROOFS + 1):
                del self._awaited[digest]
        self._awaited[statement.digest] = _Awaited(what, number)
        for member in sorted(members - {credentials.identity.id}):
            self._owed_from.setdefault(member, number)

    def owed_by(self, member: NodeId) -> dict[bytes, str]:
        """A statement that has left the ledger, because it lapsed or was replaced, is no longer awaited."""
        ledger, first = self._credentials.ledger, self._owed_from.get(member)
        if ledger is None or first is None:
            return {}
        return {
            key: each.what for key, each in self._awaited.items() if each.number >= first and ledger.get(key)
        }

    async def collect(self, members: Sequence[NodeId]) -> None:
        """Asks those of them that owe one, for a few seconds at most."""
        with trio.move_on_after(PATIENCE_S):
            await visit_each(self._connector, filter(self.owed_by, members), PATIENCE_S, self._ask)

    async def _ask(self, peer: Peer) -> None:
        asked = self.owed_by(peer.id)
        with suppress(OverlayError):
            await self._requests.ask(peer, Confirm(tuple(map(NodeId, asked))), Ok)
            if self.owed_by(peer.id).keys() <= asked.keys():
                self._owed_from.pop(peer.id, None)

    def _on_admitted(self, peer: Peer) -> None:
        if peer.id in self._owed_from:
            self._tasks.start_soon(partial(self._ask, peer))

    async def _on_confirm(self, peer: Peer, request: Confirm) -> Refused | None:
        if ledger := self._credentials.ledger:
            if not all(map(ledger.get, request.digests)):
                await self._reconciler.pull(peer)
            if all(map(ledger.get, request.digests)):
                await self._credentials.flush()
                return None
        return Refused("it does not hold those statements", RefusalCode.UNABLE)
