"""Dial-backs: a member sends a token to an advertised address from a fresh socket."""

from collections.abc import Callable
from functools import partial

import trio
from attrs import Factory, define

from overlay_agent.base.host import Host
from overlay_agent.base.sockets import Sent, UdpSocket
from overlay_agent.link.layer import LinkLayer
from overlay_agent.link.peer import Peer
from overlay_agent.link.requests import Respond
from overlay_agent.netcheck.service import NetCheck
from overlay_agent.overlay.key_router import KeyRouter
from overlay_agent.overlay.own_record import OwnRecord
from peers.bounded import TokenBucket
from peers.identity import Identity, id_of, verify
from peers.packets import DIAL_BACK
from peers.refusal import RefusalCode
from peers.wire.codec import ID_BYTES, NodeId
from peers.wire.general import Refused
from peers.wire.overlay import SeenMember
from peers.wire.roles import DIALED_CONTEXT, DialBack, Dialed
from planner.address import Address, Family
from planner.role.fitness import DialResult

# Three copies: plain loss of 10% then fakes one failure in a thousand.
COPIES = 3
COPY_GAP_S = 0.08
# How long, at the least, the token may lag behind the voter's word that it was sent.
LAG_S = 0.6
# A floor, which a slow line stretches.
VOTER_TIMEOUT_S = 2.0
# Each dial-back takes a mapping in the voter's NAT.
DIALS_PER_S = 2.0
DIAL_BURST = 20

# Whether a key is a member with a vote, given the certificate that it shows.
MayVote = Callable[[NodeId, bytes], bool]


@define
class _Expected:
    family: Family
    arrived: trio.Event = Factory(trio.Event)
    outcome: DialResult | None = None


class DialBacks:
    def __init__(
        self,
        host: Host,
        identity: Identity,
        own: OwnRecord,
        link: LinkLayer,
        netcheck: NetCheck,
        router: KeyRouter,
        may_vote: MayVote,
    ) -> None:
        self._host = host
        self._identity = identity
        self._own = own
        self._netcheck = netcheck
        self._may_vote = may_vote
        self._sockets = link.sockets
        self._peers = link.peers
        self._requests = link.requests
        self._router = router
        self._expected: dict[bytes, _Expected] = {}
        self._budget = TokenBucket(DIALS_PER_S, DIAL_BURST)
        router.serve(
            DialBack, Dialed, self._on_request, stops_here=lambda request: request.voter == identity.id
        )
        router.guard(DialBack, self._refusal)
        link.links.dialed_back.connect(self._on_token)

    async def ask(self, voter: SeenMember, address: Address) -> DialResult | None:
        """None if the voter did not try or has no vote, which says nothing about us."""
        token = NodeId(self._host.rng.randbytes(ID_BYTES))
        request = DialBack(voter.home, voter.id, address, token)
        expected = self._expected[token] = _Expected(address.family)
        began = self._host.clock.now()
        try:
            word = await self._router.ask(request, Dialed)
            if word and not expected.outcome:
                # The token's way may be as slow as the whole way that the word took.
                with trio.move_on_after(max(LAG_S, (self._host.clock.now() - began) / 2)):
                    await expected.arrived.wait()
        finally:
            del self._expected[token]
        if not (
            word
            and id_of(word.key) == voter.id
            and verify(word.key, DIALED_CONTEXT, request.statement, word.signature)
            and self._may_vote(voter.id, word.certificate)
        ):
            return None
        if expected.arrived.is_set():
            return expected.outcome
        main = self._sockets.main.get(address.family)
        return DialResult(False, voter.seen.ip, not (main and main.contacted.has_ip(voter.seen.ip)))

    def _on_token(self, token: bytes, source: Address) -> None:
        expected = self._expected.get(token)
        if expected and not expected.arrived.is_set() and source.family == expected.family:
            contacted = self._sockets.main[source.family].contacted
            if source not in contacted:
                expected.outcome = DialResult(True, source.ip, not contacted.has_ip(source.ip))
            expected.arrived.set()

    def _refusal(self, peer: Peer, request: DialBack) -> Refused | None:
        """Each hop checks, or a home on the voter's LAN would lend its nearness to a distant asker."""
        if self._sockets.may_aim(request.address.ip, peer):
            return None
        return Refused("that address is nearer to it than the asker is", RefusalCode.UNABLE)

    def _on_request(self, request: DialBack, respond: Respond) -> None:
        if request.voter == self._identity.id:
            self._dial(request, respond)
        elif (client := self._peers.get(request.voter)) and client.linked:

            def reply(word: object) -> None:
                respond(
                    word
                    if isinstance(word, Dialed)
                    else Refused("the voter did not dial", RefusalCode.UNABLE)
                )

            self._requests.call(client, request, Dialed, reply, VOTER_TIMEOUT_S, linked=True)
        else:
            respond(Refused("the voter is not here", RefusalCode.NO_ROUTE))

    def _dial(self, request: DialBack, respond: Respond) -> None:
        main = self._sockets.towards(request.address)
        # Otherwise a failure would say nothing about that address.
        able = self._netcheck.report.udp_reaches(request.address.ip)
        if main is None or not able or not self._budget.take(self._host.clock.now()):
            respond(Refused("it cannot dial that address now", RefusalCode.UNABLE))
            return
        try:
            socket = self._host.network.open_udp(Address(main.local.ip, 0), lambda data, source: None)
        except OSError:
            respond(Refused("it has no socket to spare", RefusalCode.BUSY))
        else:
            self._send_copies(socket, request, respond, COPIES)

    def _send_copies(self, socket: UdpSocket, request: DialBack, respond: Respond, left: int) -> None:
        sent = socket.send(bytes([DIAL_BACK]) + request.token, request.address) is Sent.OK
        if sent and left > 1:
            self._host.clock.call_later(
                COPY_GAP_S, partial(self._send_copies, socket, request, respond, left - 1)
            )
            return
        socket.close()
        if sent:
            signature = self._identity.sign(DIALED_CONTEXT, request.statement)
            respond(Dialed(self._identity.key, signature, self._own.record.certificate))
        else:
            respond(Refused("it cannot send to that address", RefusalCode.UNABLE))
