"""Requests that travel from supernode to supernode, to the one nearest to a key.

Each hop retries and routes around dead links itself, so the asker needs no session with strangers.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from attrs import evolve

from overlay_agent.base.errors import OverlayError, PeerUnreachableError, RefusedError
from overlay_agent.link.peer import Peer
from overlay_agent.link.requests import Requests, Respond, awaited
from overlay_agent.overlay.linked_supernodes import LinkedSupernodes
from overlay_agent.overlay.own_record import OwnRecord
from peers.refusal import RefusalCode
from peers.routing import distance
from peers.wire.general import Refused
from peers.wire.overlay import MAX_HOPS, Keyed

K = TypeVar("K", bound=Keyed)
R = TypeVar("R")

TRIES_PER_HOP = 4
# A floor: `Requests` stretches it on a slow line.
HOP_TIMEOUT_S = 4.0


class KeyRouter:
    def __init__(self, own: OwnRecord, supernodes: LinkedSupernodes, requests: Requests) -> None:
        self._own = own
        self._supernodes = supernodes
        self._requests = requests
        self._guards: dict[type, Callable[[Peer, Any], Refused | None]] = {}
        self._kinds: dict[type, tuple[type, Callable[[Any, Respond], object], Callable[[Any], bool]]] = {}

    def serve(
        self,
        kind: type[K],
        reply_type: type,
        handler: Callable[[K, Respond], object],
        stops_here: Callable[[K], bool] = lambda request: False,
    ) -> None:
        """`handler` runs on the nearest supernode, or on any node for which `stops_here` holds."""
        self._kinds[kind] = (reply_type, handler, stops_here)
        self._requests.serve_later(kind, self._on_request)

    def guard(self, kind: type[K], refusal: Callable[[Peer, K], Refused | None]) -> None:
        """Asks `refusal` at every hop, where the peer that the request came from is still known."""
        self._guards[kind] = refusal

    def _on_request(self, peer: Peer, request: Keyed, respond: Respond) -> None:
        _, handler, stops_here = self._kinds[type(request)]
        if (guard := self._guards.get(type(request))) and (refused := guard(peer, request)):
            respond(refused)
        elif stops_here(request):
            handler(request, respond)
        elif not self._own.is_supernode:
            respond(Refused("it is not a supernode", RefusalCode.NOT_A_SUPERNODE))
        elif not 0 <= request.hops < MAX_HOPS:
            respond(Refused("the route is too long", RefusalCode.NO_ROUTE))
        else:
            self._pass_on(evolve(request, hops=request.hops + 1), [request.origin, peer.id], respond, True)

    def call(self, request: Keyed, reply_type: type[R], done: Callable[[R | None], object]) -> None:
        """Calls `done` with the reply, or with None."""
        self.send(request, lambda reply: done(reply if isinstance(reply, reply_type) else None))

    def send(self, request: Keyed, done: Respond) -> None:
        """Calls `done` with the reply, or a Refused. A request with this node as origin always leaves it."""
        self._pass_on(request, [], done, self._own.is_supernode and request.origin != self._own.id)

    async def ask(self, request: Keyed, reply_type: type[R]) -> R | None:
        return await awaited(lambda done: self.call(request, reply_type, done))

    def _pass_on(
        self, request: Keyed, avoid: list[bytes | None], respond: Respond, may_stop: bool, tries: int = 0
    ) -> None:
        reply_type, handler, _ = self._kinds[type(request)]
        hop = self._supernodes.nearest(request.key, avoid) if tries < TRIES_PER_HOP else None
        if may_stop and (hop is None or distance(hop.id, request.key) > distance(self._own.id, request.key)):
            handler(request, respond)
        elif hop is None:
            respond(Refused("no supernode answers", RefusalCode.NO_ROUTE))
        else:
            again = partial(self._pass_on, request, [*avoid, hop.id], respond, may_stop, tries + 1)
            done = partial(_on_result, hop, again, respond)
            self._requests.call(hop, request, reply_type, done, HOP_TIMEOUT_S, linked=True)


def _on_result(hop: Peer, again: Callable[[], None], respond: Respond, result: object) -> None:
    # A live hop that is slow is waiting for one further on, which is trying its own ways round.
    dead = isinstance(result, PeerUnreachableError) and not hop.linked
    if dead or (isinstance(result, RefusedError) and result.code is RefusalCode.NOT_A_SUPERNODE):
        again()
    elif isinstance(result, OverlayError):
        code = result.code if isinstance(result, RefusedError) else RefusalCode.NO_ROUTE
        respond(Refused("the request got no further", code))
    else:
        respond(result)
