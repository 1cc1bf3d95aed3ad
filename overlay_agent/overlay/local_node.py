"""What a node is before it has met anyone: its key, its port, its record and what it remembers."""

from collections import Counter
from collections.abc import Sequence

from attrs import evolve

from overlay_agent.base.decisions import DecisionSink, Recorder
from overlay_agent.base.errors import InputError
from overlay_agent.base.host import Host
from overlay_agent.base.storage import Storage
from overlay_agent.link.sockets import open_sockets
from overlay_agent.overlay.advertised import Advertised
from overlay_agent.overlay.documents import load
from overlay_agent.overlay.membership import OVERLAY_FILE, Membership, StoredOverlay
from overlay_agent.overlay.own_record import OwnRecord
from overlay_agent.overlay.peer_cache import PEERS_FILE, KnownPeers, PeerCache
from peers.address_text import HostPort
from peers.ticket import Ticket
from planner.address import Address


class LocalNode:
    def __init__(
        self,
        host: Host,
        storage: Storage,
        sinks: Sequence[DecisionSink],
        counts: Counter[str],
        *,
        name: str | None,
        join: Ticket | None,
        listen: Sequence[Address],
        may_found: bool,
        advertise: Sequence[HostPort],
        transient: bool,
    ) -> None:
        stored = load(storage, OVERLAY_FILE, StoredOverlay)
        self.ran_before = stored is not None
        known = load(storage, PEERS_FILE, KnownPeers)
        if known is None and stored and not (join or stored.founder):
            raise InputError(
                f"{PEERS_FILE} is missing from the state folder, so this node knows no way into its overlay. "
                "Start it once with --join and a ticket. If it is the only hub, its own old ticket will do."
            )
        known = known or KnownPeers()
        self.has_met_peers = known.has_met_peers
        seeds = join.seeds if join else known.seeds
        if not (seeds or known.supernodes or may_found):
            raise InputError(
                "A node that founds an overlay must be its first supernode. Give --join, or another role."
            )
        self.port_is_given = any(address.port for address in listen)
        self.sockets = open_sockets(host, listen, known.port, counts)
        self.advertised = Advertised(advertise, self.sockets)
        if may_found:
            # A hub that was rebuilt from its own ticket takes the place of the one that the ticket names.
            others = tuple(seed for seed in seeds if not self.advertised.is_at(seed))
            if others != seeds and not known.has_met_peers:
                # So it serves at once if the other supernodes are gone too.
                known = evolve(known, was_supernode=True)
            seeds = others
        self.founds = not (seeds or known.supernodes)
        if self.founds:
            self.advertised.require_one_usable()
        self.membership = membership = Membership(
            host, storage, stored, name, join, has_met_peers=known.has_met_peers, founder=not seeds
        )
        self.recorder = Recorder(membership.identity.id, membership.name, host.clock.wall)
        self.recorder.sinks += sinks
        # Only a supernode's port is in tickets. Any other node just takes a new one.
        keeps_port = known.port and not self.port_is_given and (self.founds or known.was_supernode)
        port = known.port if keeps_port else self.sockets.port
        self.peer_cache = PeerCache(membership.identity.id, host.clock, storage, known, seeds, port)
        self.own = OwnRecord(
            membership.identity, membership.name, self.peer_cache.first_seq, self.sockets, transient
        )
