"""A supernode that lies about who is there to vote."""

from collections.abc import Sequence
from random import Random

from attrs import evolve

from overlay_agent.link.peer import Peer
from overlay_agent.link.requests import Respond
from peers.identity import Identity
from peers.wire.overlay import SeenMember, Survey, Surveyed
from peers.wire.roles import DIALED_CONTEXT, DialBack, Dialed
from planner.address import Address
from sims.overlay import SimulatedPeer

# The most that a `Surveyed` holds.
MAX_LISTED = 256


def invent_voters(member: SimulatedPeer, rng: Random, count: int = 40) -> None:
    """Until it stops, the node lists clients that do not exist, and signs for each that it dialed back."""
    identities = [Identity(rng.randbytes(32)) for _ in range(count)]
    # Public addresses, each different, and outside those that the virtual Internet leases.
    ips = [f"198.20.{each >> 8}.{each & 255}" for each in rng.sample(range(1 << 16), count)]
    voters = zip(identities, ips, strict=True)
    list_voters(member, [SeenMember(each.id, member.id, Address(ip, 4000)) for each, ip in voters])
    answer_for(member, identities)


def list_voters(member: SimulatedPeer, voters: Sequence[SeenMember]) -> None:
    """The node puts these ahead of the real members whenever it is asked for a list."""
    requests = member.node.link.requests
    honest = requests._handlers[Survey]

    def on_survey(peer: Peer, request: Survey, respond: Respond) -> None:
        def padded(reply: object) -> None:
            if request.members and isinstance(reply, Surveyed) and reply.supernode.id == member.id:
                members = (*voters, *reply.members)[:MAX_LISTED]
                reply = evolve(reply, clients=reply.clients + len(voters), members=members)
            respond(reply)

        honest(peer, request, padded)

    requests.serve_later(Survey, on_survey)


def answer_for(member: SimulatedPeer, identities: Sequence[Identity], *, silently: bool = False) -> None:
    """The node signs with these keys that it dialed, and sends no token. Or it lets the asker wait."""
    node, by_id = member.node, {each.id: each for each in identities}
    honest = node.link.requests._handlers[DialBack]

    def on_dial_back(peer: Peer, request: DialBack, respond: Respond) -> None:
        if (voter := by_id.get(request.voter)) is None:
            honest(peer, request, respond)
        elif not silently:
            signature = voter.sign(DIALED_CONTEXT, request.statement)
            # A real certificate, though of another key.
            respond(Dialed(voter.key, signature, node.own.record.certificate))

    node.link.requests.serve_later(DialBack, on_dial_back)
