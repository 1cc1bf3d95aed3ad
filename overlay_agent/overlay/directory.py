"""Finding members: by id, by the start of an id, or by name."""

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial

import trio

from overlay_agent.base.errors import AmbiguousPeerError, InputError, PeerNotFoundError, PeerUnreachableError
from overlay_agent.link.peer import Peer
from overlay_agent.link.requests import awaited
from overlay_agent.link.table import PeerTable
from overlay_agent.overlay.key_router import KeyRouter
from overlay_agent.overlay.linked_supernodes import LinkedSupernodes
from overlay_agent.overlay.own_record import OwnRecord
from overlay_agent.overlay.peer_cache import PeerCache
from peers.record import Record, name_key
from peers.scope import Scope, is_private, scope_of
from peers.wire.codec import ID_BYTES, MalformedError, NodeId
from peers.wire.overlay import Found, Lookup, SeenMember, Survey, Surveyed, Witness, Witnessed
from planner.address import Address, Family

# Four digits tell 65,536 supernodes apart, so the prefix leads to the one that has the record.
_ID_PREFIX = re.compile(r"[0-9a-f]{4,32}")
_DEFAULT_NAME_DIGITS = 8
# A member that started a moment ago may not have published yet.
PATIENCE_S = 3.0
PAUSE_S = 0.4
SEARCH_TIMEOUT_S = 10.0
MAX_SURVEYS = 16


def records_in(found: Found | None) -> list[Record]:
    """Those whose signatures hold."""
    records = []
    for signed in found.records if found else ():
        with suppress(MalformedError):
            records.append(Record.open(signed))
    return records


class Directory:
    def __init__(
        self,
        own: OwnRecord,
        peers: PeerTable,
        supernodes: LinkedSupernodes,
        router: KeyRouter,
        peer_cache: PeerCache,
        admits: Callable[[Record], bool],
        may_aim: Callable[[str, Peer], bool],
    ) -> None:
        self._own = own
        self._admits = admits
        self._may_aim = may_aim
        self._peers = peers
        self._supernodes = supernodes
        self._router = router
        self._peer_cache = peer_cache
        peers.first_talk.connect(self._on_first_talk)

    def find(self, peer_id: NodeId, done: Callable[[Record | None], object]) -> None:
        def on_found(found: Found | None) -> None:
            done(next((record for record in records_in(found) if record.id == peer_id), None))

        self._router.call(Lookup(peer_id), Found, on_found)

    async def resolve(self, text: str, timeout: float = SEARCH_TIMEOUT_S) -> NodeId | Record:
        """The id that a person means, or its record where that came along."""
        text = text.strip()
        if not text:
            raise InputError("Name a peer: by its name, its id or the start of its id.")
        if len(text) == 2 * ID_BYTES and _ID_PREFIX.fullmatch(text.lower()):
            return NodeId(bytes.fromhex(text))
        if name_key(text) == name_key(self._own.record.name):
            return self._own.id
        if (pinned := self._peer_cache.pinned(text)) is None:
            return await self._search(text, timeout)
        if len(text) > _DEFAULT_NAME_DIGITS and _ID_PREFIX.fullmatch(prefix := text.lower()):
            # A member may have named itself after the start of another's id, which then goes first.
            ids = self._peer_cache.pinned_ids()
            with trio.move_on_after(timeout):
                ids += (await self._matches(text))[0]
            return next((each for each in ids if each.hex().startswith(prefix)), pinned)
        return pinned

    def guard(self, names: Iterable[str]) -> None:
        """These names grant access. Only `tie` ties one to a key, and no crowd of others pushes it out."""
        self._peer_cache.guard(names)

    def tied(self, name: str) -> NodeId | None:
        return self._peer_cache.pinned(name)

    async def tie(self, name: str, timeout: float = SEARCH_TIMEOUT_S) -> NodeId:
        """The key that a name belongs to. An untied name goes to its only claimant in the directory."""
        if pinned := self.tied(name):
            return pinned
        record = await self._search(name, timeout, to_tie=True)
        self._peer_cache.pin(record)
        # Another call may have tied it meanwhile.
        return self.tied(name) or record.id

    def _on_first_talk(self, peer: Peer) -> None:
        if not self._peer_cache.is_guarded(peer.name):
            self._peer_cache.pin(peer.record)

    async def _search(self, text: str, timeout: float, *, to_tie: bool = False) -> Record:
        """Gives up early only on the word of supernodes that have had time to hear from every member."""
        answers: list[Found | None] = [None]
        doubted_at = trio.current_time()
        with trio.move_on_after(timeout):
            while True:
                matches, answers = await self._matches(text, by_id_too=not to_tie)
                in_doubt = any(found is None or found.refilling for found in answers)
                if len(matches) > 1:
                    which = ", ".join(f"{each.name} ({each.id.hex()})" for each in matches.values())
                    raise AmbiguousPeerError(f"{text!r} could be {which}. Use the id of the one you mean.")
                # A claimant in a session may not be the only one, which only the directory can tell.
                if matches and not (to_tie and in_doubt):
                    return next(iter(matches.values()))
                if in_doubt:
                    doubted_at = trio.current_time()
                elif trio.current_time() - doubted_at >= PATIENCE_S:
                    break
                await trio.sleep(PAUSE_S)
        if None in answers:
            raise PeerUnreachableError(f"Cannot look for {text!r}: no supernode answers this node.")
        if any(found and found.refilling for found in answers):
            raise PeerNotFoundError(
                f"No member called {text!r} has come back since the supernodes restarted. Try again shortly."
            )
        raise PeerNotFoundError(
            f"No member is called {text!r}. `overlay-agent peers` lists some that are. "
            "A node of another version cannot be found."
        )

    async def _matches(
        self, text: str, *, by_id_too: bool = True
    ) -> tuple[dict[NodeId, Record], list[Found | None]]:
        key = name_key(text)
        prefix = text.lower() if by_id_too and _ID_PREFIX.fullmatch(text.lower()) else None
        answers = [await self._router.ask(Lookup(key), Found)]
        if prefix:
            nearest = NodeId(bytes.fromhex(prefix.ljust(2 * ID_BYTES, "0")))
            answers.append(await self._router.ask(Lookup(nearest, prefix), Found))
        records = [peer.record for peer in self._peers] + [
            record for found in answers for record in records_in(found) if self._admits(record)
        ]
        matching = [
            r for r in records if name_key(r.name) == key or (prefix and r.id.hex().startswith(prefix))
        ]
        # The record of a key that the operator gave up stays in the directory for minutes.
        matching = [r for r in matching if not self._peer_cache.is_forgotten(r)] or matching
        return {record.id: record for record in sorted(matching, key=lambda record: record.seq)}, answers

    async def seen_at(self, peer: Peer) -> tuple[Address, ...]:
        """Where supernodes other than the peer itself see it, or where replies from it have come from."""
        seen = [path.remote for path in peer.paths.values() if not path.tcp]
        # A supernode has no home; its nearest neighbour is linked to it.
        for key in peer.record.relays:
            if not seen and (
                said := await self._router.ask(Witness(key, peer.id, origin=peer.id), Witnessed)
            ):
                claimed = [*said.seen, *await self._beside(key, said.seen)]
                seen += [each for each in claimed if self._may_vouch(key, each)]
        return tuple(seen)

    def _may_vouch(self, home: NodeId, address: Address) -> bool:
        """A home that this node has no link to is taken to be as far as the farthest that it has one to."""
        linked = self._supernodes.get(home)
        tellers = [linked] if linked else list(self._supernodes)
        return bool(tellers) and all(self._may_aim(address.ip, each) for each in tellers)

    async def _beside(self, home: NodeId, seen: Sequence[Address]) -> list[Address]:
        """A peer that its home sees only at a private address is probably behind that home's router."""
        if not seen or not all(scope_of(each.ip) is Scope.PRIVATE for each in seen):
            return []
        linked = self._supernodes.get(home)
        witness: Record | None = linked.record if linked else await awaited(partial(self.find, home))
        public = [each.ip for each in (witness.udp if witness else ()) if not is_private(each.ip)]
        return [Address(ip, each.port) for each in seen[:1] for ip in public if Family.of(ip) is each.family]

    async def members(self) -> list[SeenMember]:
        """Every member of a small overlay; of a large one, those around the nearest supernodes."""
        members: dict[NodeId, SeenMember] = {}
        queue = [self._own.id] * self._own.is_supernode + self._supernodes.ids()
        for index, key in enumerate(queue):
            if index == MAX_SURVEYS:
                break
            found = await self._router.ask(Survey(key, members=120), Surveyed)
            for member in found.members if found else ():
                members.setdefault(member.id, member)
                if member.home not in queue:
                    queue.append(member.home)
        members.pop(self._own.id, None)
        return list(members.values())
