"""Finding members: by id, by the start of an id, or by name.

A name is only a claim, so a node ties it to the first key that it sees with it. A record stays in the
directory for minutes after its node has gone, and so dead keys claim names too. They are told from live ones
by a handshake, but only where a key that is silent for a moment is meant to lose its claim:

- A node that keeps no state holds its name only while it runs. The name then passes to the next key as an
  address. A list that was tied to the old key stays tied to it.
- After `forget`, only keys that answer count, until the name is tied anew.
"""

import re
import shlex
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Protocol

import trio

from overlay_agent.base.errors import AmbiguousPeerError, InputError, PeerNotFoundError, PeerUnreachableError
from overlay_agent.link.peer import Peer
from overlay_agent.link.requests import awaited
from overlay_agent.link.table import PeerTable
from overlay_agent.overlay.key_router import KeyRouter
from overlay_agent.overlay.linked_supernodes import LinkedSupernodes
from overlay_agent.overlay.own_record import OwnRecord
from overlay_agent.overlay.peer_cache import MAX_NAMES, PeerCache
from peers.bounded import put_newest
from peers.record import Record, name_key
from peers.wire.codec import ID_BYTES, MalformedError, NodeId
from peers.wire.overlay import Found, Lookup, Witness, Witnessed
from planner.address import Address, Family
from planner.scope import Scope, is_private, scope_of

# Four digits tell 65,536 supernodes apart, so the prefix leads to the one that has the record.
_ID_PREFIX = re.compile(r"[0-9a-f]{4,32}")
_DEFAULT_NAME_DIGITS = 8
# A member that started a moment ago may not have published yet.
PATIENCE_S = 3.0
PAUSE_S = 0.4
SEARCH_TIMEOUT_S = 10.0


class KeyTest(Protocol):
    def was_just_heard(self, peer_id: NodeId) -> bool: ...

    async def answers(self, peer_id: NodeId, record: Record | None) -> bool: ...


def records_in(found: Found | None) -> list[Record]:
    """Those whose signatures hold."""
    records = []
    for signed in found.records if found else ():
        with suppress(MalformedError):
            records.append(Record.open(signed))
    return records


def _in_doubt(answers: Iterable[Found | None]) -> bool:
    return any(found is None or found.refilling for found in answers)


class Directory:
    _test: KeyTest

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
        # Names whose holder keeps no state, and under which another key has talked since the last look.
        self._contested: dict[NodeId, None] = {}
        peers.first_talk.connect(self._on_first_talk)

    def test_keys_with(self, test: KeyTest) -> None:
        """Reaching a key takes the directory, so whatever does that is made later."""
        self._test = test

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
        deadline = trio.current_time() + timeout
        if (pinned := await self._holder(text, timeout)) is None:
            record = await self._search(text, max(deadline - trio.current_time(), PAUSE_S))
            # The choice may have taken handshakes, which need not be repeated at each use.
            was_in_use = self._peer_cache.holder(text) or self._peer_cache.forgotten(text)
            if was_in_use and name_key(record.name) == name_key(text):
                self._peer_cache.pass_name_to(record)
            return record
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
        return self._peer_cache.tied(name)

    async def tie(self, name: str, timeout: float = SEARCH_TIMEOUT_S) -> NodeId:
        """The key that a name belongs to. An untied name goes to its only claimant in the directory."""
        if pinned := self.tied(name):
            return pinned
        record = await self._search(name, timeout, to_tie=True)
        self._peer_cache.pin(record)
        # Another call may have tied it meanwhile.
        return self.tied(name) or record.id

    async def settle(self, name: str) -> None:
        """If another key has talked under the name of a node that keeps no state, finds out whose it is."""
        if name_key(name) in self._contested:
            await self._holder(name, SEARCH_TIMEOUT_S)

    async def claimants(self, name: str) -> list[Record]:
        """Whether they still run or not."""
        matches, _ = await self._matches(name, by_id_too=False)
        return [each for each in matches.values() if not each.ended]

    def _on_first_talk(self, peer: Peer) -> None:
        holder = self._peer_cache.holder(peer.name)
        if holder and holder.transient and holder.id != peer.id:
            put_newest(self._contested, name_key(peer.name), None, MAX_NAMES)
        elif not self._peer_cache.is_guarded(peer.name):
            self._peer_cache.meet(peer.record)

    async def _holder(self, name: str, timeout: float) -> NodeId | None:
        """The key that has the name now. None if it is free, or if several could take it over."""
        holder = self._peer_cache.holder(name)
        if holder is None or not holder.transient:
            return holder.id if holder else None
        if name_key(name) not in self._contested and self._test.was_just_heard(holder.id):
            return holder.id
        found: NodeId | None = holder.id
        with trio.move_on_after(timeout):
            found = await self._holder_or_heir(name, holder.id)
            self._contested.pop(name_key(name), None)
        return found

    async def _holder_or_heir(self, name: str, holder: NodeId) -> NodeId | None:
        matches, answers = await self._matches(name, by_id_too=False)
        own = matches.pop(holder, None)
        asked: dict[NodeId, Record | None] = {key: each for key, each in matches.items() if not each.ended}
        if not (own and own.ended):
            if not asked:
                return holder if own or _in_doubt(answers) else None
            asked[holder] = own
        running = await self._answering(asked, enough=holder)
        if holder in running or (not running and own and not own.ended):
            return holder
        if len(running) != 1:
            return None
        self._peer_cache.pass_name_to(matches[running[0]])
        return running[0]

    async def _answering(
        self, asked: Mapping[NodeId, Record | None], enough: NodeId | None = None
    ) -> list[NodeId]:
        """Asks all at once, and waits for the silent ones too, unless `enough` answers."""
        running = []

        async def ask(key: NodeId) -> None:
            if await self._test.answers(key, asked[key]):
                running.append(key)
                if key == enough:
                    nursery.cancel_scope.cancel()

        async with trio.open_nursery() as nursery:
            for key in asked:
                nursery.start_soon(ask, key)
        return running

    async def _search(self, text: str, timeout: float, *, to_tie: bool = False) -> Record:
        """Gives up early only on the word of supernodes that have had time to hear from every member."""
        matches: dict[NodeId, Record] = {}
        answers: list[Found | None] = [None]
        doubted_at = trio.current_time()
        with trio.move_on_after(timeout):
            while True:
                matches, answers = await self._matches(text, by_id_too=not to_tie)
                claims = await self._standing(text, matches.values(), to_tie)
                if len(claims) > 1:
                    raise AmbiguousPeerError(self._ambiguity(text, claims))
                # A claimant in a session may not be the only one, which only the directory can tell.
                if claims and not (to_tie and _in_doubt(answers)):
                    return claims[0]
                if _in_doubt(answers):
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
        if matches:
            raise PeerNotFoundError(f"No member called {text!r} answers. Start it, and try again.")
        raise PeerNotFoundError(
            f"No member is called {text!r}. `overlay-agent peers` lists some that are. "
            "A node of another version cannot be found."
        )

    async def _standing(self, text: str, matches: Iterable[Record], to_tie: bool) -> list[Record]:
        """The claims that count."""
        claims = [each for each in matches if not each.ended]
        if forgotten := self._peer_cache.forgotten(text):
            # The key that the operator gave up gets the name back only if no other wants it.
            given_up = [each for each in claims if each.id == forgotten.id]
            others = [each for each in claims if each.id != forgotten.id]
            return await self._running(others) or await self._running(given_up)
        # With no rival, the caller's own try shows whether it runs. But a list would be tied for good.
        if len(claims) == 1 and not to_tie:
            return claims
        lasting = [each for each in claims if not each.transient]
        return lasting + await self._running([each for each in claims if each.transient])

    async def _running(self, records: Sequence[Record]) -> list[Record]:
        running = await self._answering({each.id: each for each in records}) if records else []
        return [each for each in records if each.id in running]

    def _ambiguity(self, text: str, claims: Sequence[Record]) -> str:
        which = ", ".join(f"{each.name} ({each.id.hex()})" for each in claims)
        sentence = f"{text!r} could be {which}. Use the id of the one you mean."
        if self._peer_cache.forgotten(text) or all(each.transient for each in claims):
            return sentence
        if any(name_key(each.name) != name_key(text) for each in claims):
            return sentence
        return (
            f"{sentence} If one machine has come back with new keys, run "
            f"`overlay-agent forget {shlex.quote(text)}`: then only a key that answers counts."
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
