"""Ways into the overlay: the seeds that this node was given, and the tickets that it gives out."""

from collections.abc import Sequence
from contextlib import suppress

import trio
from attrs import evolve

from overlay_agent.base.context import NodeContext
from overlay_agent.base.decisions.host import NotAdvertised
from overlay_agent.base.errors import OverlayError
from overlay_agent.base.signals import Signal, Wakeup
from overlay_agent.overlay.linked_supernodes import LinkedSupernodes
from overlay_agent.overlay.local_node import LocalNode
from peers.record import MAX_ADDRESSES, Contact
from peers.ticket import HostName, Seed, Ticket
from peers.wire.codec import NodeId
from planner.address import Address, Family
from planner.scope import Scope, scope_of

SEEDS_PER_TICKET = 4
SETTLE_S = 3.0
# Several questions over a round trip of seconds. The ticket's addresses are dialled meanwhile.
RESOLVE_TIMEOUT_S = 15.0
# A name may point elsewhere later: that is what it is for.
RESOLVE_AGAIN_S = 300.0


class Bootstrap:
    def __init__(self, context: NodeContext, local: LocalNode, supernodes: LinkedSupernodes) -> None:
        self._context = context
        self._network = context.host.network
        self._membership = local.membership
        self._own = local.own
        self._sockets = local.sockets
        self._peer_cache = local.peer_cache
        self._advertised = advertised = local.advertised
        self._supernodes = supernodes
        self._settled_at = context.host.clock.now() + SETTLE_S
        self._unusable: list[Address] = []
        # What the operator named, as far as this node has sockets for it.
        self.given_addresses = list(filter(advertised.can_serve, advertised.addresses))
        self.own_addresses_resolved: Signal[list[Address]] = Signal()
        # Where the ticket's addresses and names lead now, whatever their supernodes say of themselves.
        self.seed_contacts: dict[NodeId, Contact] = {}
        self._resolved: dict[HostName, list[Address]] = {}
        self.wakeup = Wakeup(context.host.clock)
        self.learned: Signal[[]] = Signal()
        for seed in local.peer_cache.seeds:
            self._hear_of_seed(seed.contact)
        local.sockets.changed.connect(self.wakeup.set)
        context.problems.watch(lambda: advertised.why_not(self._unusable[0]) if self._unusable else None)

    async def settled(self) -> None:
        """Gives a node that has just started a moment to learn the public address for its tickets."""
        own = self._own
        with trio.move_on_at(self._settled_at):
            while own.is_supernode and all(scope_of(each.ip) is Scope.PRIVATE for each in own.record.udp):
                await trio.sleep(0.05)

    def ticket(self) -> Ticket:
        seeds = [Seed(self._own.record.contact, self._advertised.names)] if self._own.is_supernode else []
        # The oldest links are to the seeds of our own ticket, which would pass from joiner to joiner.
        newest = list(self._supernodes)[::-1]
        others = [peer.record.contact for peer in sorted(newest, key=lambda peer: not peer.held)]
        if others:
            spares = [entry.contact for entry in self._peer_cache.book if not entry.failures][::-1]
            # A joiner may have only TCP, or only IPv6, so the ticket holds one of each if any is known.
            for serves in (_takes_tcp, _takes_ipv6, _takes_tcp_over_ipv4):
                others = list(filter(serves, others + spares))[:1] + others
        names_of = self._peer_cache.names_of
        seeds += [Seed(each, names_of(each.id)) for each in {each.id: each for each in others}.values()]
        if not (seeds := seeds or list(self._peer_cache.seeds)):
            raise OverlayError(
                "This node knows no supernode yet, so it has no ticket to give. Try again shortly."
            )
        return Ticket(self._membership.secret, tuple(seeds[:SEEDS_PER_TICKET]))

    async def run(self) -> None:
        while True:
            await self._name_own_addresses()
            for seed in self._peer_cache.seeds:
                await self._recall(seed)
            await self.wakeup.wait(RESOLVE_AGAIN_S)

    async def _name_own_addresses(self) -> None:
        advertised = self._advertised
        typed = advertised.addresses
        found = list(dict.fromkeys(typed + await self._resolve(advertised.names)))
        usable = list(filter(advertised.can_serve, found))
        # A name may well have an address in a family that this node does without.
        unusable = [each for each in (typed if usable else found) if each not in usable]
        for address in unusable:
            if address not in self._unusable:
                self._context.recorder.log(NotAdvertised(address), advertised.why_not(address))
        self._unusable = unusable
        if usable != self.given_addresses:
            self.given_addresses = usable
            self.own_addresses_resolved.emit(usable)

    async def _recall(self, seed: Seed) -> None:
        contact = seed.contact
        if named := await self._resolve(seed.names):
            udp_ports = {each.port for each in contact.udp}
            extra = [each.port for each in contact.tcp if each.port not in udp_ports]
            tcp = named + [Address(each.ip, port) for each in named for port in extra] if contact.tcp else []
            contact = evolve(contact, udp=_merged(named, contact.udp), tcp=_merged(tcp, contact.tcp))
        before = self._peer_cache.book.get(contact.id)
        self._hear_of_seed(contact)
        if named and self._peer_cache.book.get(contact.id) is not before:
            self.learned.emit()

    def _hear_of_seed(self, contact: Contact) -> None:
        self.seed_contacts[contact.id] = contact
        for address in (*contact.udp, *contact.tcp):
            self._sockets.know_of_member_at(address)
        self._peer_cache.book.hear_of(contact)

    async def _resolve(self, names: Sequence[HostName]) -> list[Address]:
        """A name that fails now keeps what it gave last."""
        for name in names:
            with trio.move_on_after(RESOLVE_TIMEOUT_S), suppress(OSError):
                self._resolved[name] = [
                    Address(ip, name.port) for ip in await self._network.resolve(name.host)
                ]
        return [address for name in names for address in self._resolved.get(name, ())]


def _takes_tcp(contact: Contact) -> bool:
    return bool(contact.tcp)


def _takes_tcp_over_ipv4(contact: Contact) -> bool:
    """A supernode behind a full cone takes TCP only over IPv6, which a joiner may lack."""
    return any(address.family is Family.IPV4 for address in contact.tcp)


def _takes_ipv6(contact: Contact) -> bool:
    return any(address.family is Family.IPV6 for address in contact.udp)


def _merged(first: Sequence[Address], second: Sequence[Address]) -> tuple[Address, ...]:
    return tuple(dict.fromkeys((*first, *second)))[:MAX_ADDRESSES]
