"""The node as an application sees it."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING

import trio

from overlay_agent.api.explaining import explain
from overlay_agent.api.values import MemberEvent, Message, PeerPath, Status, Why
from overlay_agent.apps.forwarding.spec import parse_listed
from overlay_agent.apps.streams.channel import Service
from overlay_agent.apps.streams.datagrams import check_size
from overlay_agent.apps.streams.stream import Listener, Stream
from overlay_agent.base.decisions import Decision
from overlay_agent.base.errors import InputError, OverlayError, PeerUnreachableError
from overlay_agent.base.member import Member
from overlay_agent.daemon import peer_access
from overlay_agent.link.peer import Peer
from overlay_agent.log.recent import RecentDecisions
from overlay_agent.system.owner_key_file import read_owner_key
from overlay_agent.system.paths import user_path
from overlay_agent.trust.management import Keep
from overlay_agent.trust.roster import MemberStatus
from peers.durations import MAX_SECONDS
from peers.trust.groups import group_names
from peers.trust.owner_key import OwnerKey
from peers.wire.codec import NodeId
from peers.wire.streams import service_name
from planner.profile import NatProfile
from planner.role import Role

if TYPE_CHECKING:
    from overlay_agent import node

AnyPeer = str | Member
KeyFile = str | os.PathLike[str]

# Decisions kept for a reader that has fallen behind. Later ones are missed: the node must not wait.
MAX_UNREAD_DECISIONS = 1024
# Seconds between the pings that keep a direct path wanted.
DIRECT_POLL = 0.25
# Seconds between looks at who is present. Each costs a request to every supernode.
MEMBER_POLL = 3.0


class Node:
    """A running member of an overlay. Get one from `open_node`, or from `sims.open_network` in a test.

    A `peer` is a name, an id, the start of an id, or a `Member`. Looking one up may
    raise `PeerNotFoundError` or `PeerUnreachableError`. Once the node has stopped, every call that would
    use it raises `trio.ClosedResourceError`.
    """

    def __init__(self, inner: "node.NodeCore", recent: RecentDecisions | None = None) -> None:
        """`recent` has been a sink of the node since it started."""
        self._recent = recent or RecentDecisions()
        if recent is None:
            inner.recorder.sinks.append(self._recent)
        self._member_watchers: list[trio.MemorySendChannel[MemberEvent]] = []
        self._inner = inner
        self._stopped = False
        self._calls: dict[trio.CancelScope, None] = {}
        self._watchers: list[trio.MemorySendChannel[Decision]] = []
        self._listeners: dict[str, Listener] = {}
        inner.recorder.sinks.append(self._tell_watchers)

    def __repr__(self) -> str:
        return f"<overlay_agent.Node {self.name}>"

    @property
    def id(self) -> str:
        return self._inner.id.hex()

    @property
    def name(self) -> str:
        return self._inner.name

    @property
    def role(self) -> Role:
        return self._inner.roles.role

    @property
    def nat(self) -> NatProfile:
        """What is known so far about the NAT in front of this node."""
        return self._inner.discovery.profile(self._inner.discovery.main_family())

    @property
    def homes(self) -> tuple[Member, ...]:
        """The supernodes through which others reach this node. A supernode has none."""
        return tuple(map(self._member, self._inner.own.record.homes))

    def ticket(self) -> str:
        """What another node needs in order to join. It holds the overlay's secret."""
        self._check_running()
        return self._inner.ticket().encode()

    def paths(self) -> list[PeerPath]:
        """The peers that this node has a session with. `rtt` is None until one has been measured."""
        return [
            PeerPath(Member._of(peer), path.remote, None, path.round_trip.smoothed)
            if (path := peer.path_in_use)
            else self._relayed(peer, peer.round_trip.smoothed)
            for peer in self._inner.link.peers
        ]

    def _relayed(self, peer: Peer, rtt: float | None) -> PeerPath:
        relay = self._member(peer.via) if peer.via else None
        return PeerPath(Member._of(peer), None, relay.name if relay else None, rtt, relay)

    def _member(self, peer_id: NodeId) -> Member:
        return Member(peer_id.hex(), self._inner.link.peers.label(peer_id) or "")

    def status(self) -> Status:
        inner = self._inner
        return Status(
            joined=inner.joined,
            reason=inner.roles.reason,
            homes=tuple(home.hex() for home in inner.own.record.homes),
            clients=len(inner.overlay.clients.present()),
            inbox=len(inner.messaging.inbox),
            problems=tuple(inner.problems.current()),
        )

    def why(self, peer: AnyPeer | None = None) -> Why:
        """Explains the path to a peer that this node has tried to reach, or without one its own role."""
        return explain(self._inner, self._recent, None if peer is None else _who(peer))

    def decisions(self) -> trio.MemoryReceiveChannel[Decision]:
        """The node's decisions from now until it stops. Close the channel when you have seen enough."""
        self._check_running()
        watcher, decisions = trio.open_memory_channel[Decision](MAX_UNREAD_DECISIONS)
        self._watchers.append(watcher)
        return decisions

    async def ping(self, peer: AnyPeer) -> PeerPath:
        """Makes one round trip, and tells the path that it took."""
        with self._running():
            pong = await self._inner.pinger.ping(_who(peer))
        if pong.address:
            return PeerPath(Member._of(pong.peer), pong.address, None, pong.rtt_s)
        return self._relayed(pong.peer, pong.rtt_s)

    async def wait_direct(self, peer: AnyPeer, *, give_up: bool = False) -> PeerPath:
        """Pings until a reply comes directly. Some pairs of NATs never allow that, so set a deadline.

        With `give_up`, raises OverlayError as soon as the planner finds that no method applies.
        """
        path = await self.ping(peer)
        while not path.direct:
            if give_up and (
                reason := self._inner.traversal.why_hopeless(NodeId(bytes.fromhex(path.peer.id)))
            ):
                raise OverlayError(f"No direct path to {path.peer.name} can be opened. {reason}")
            await trio.sleep(DIRECT_POLL)
            with suppress(PeerUnreachableError):
                path = await self.ping(path.peer)
        return path

    async def send(self, peer: AnyPeer, data: bytes) -> None:
        """Returns once the peer has stored the message, which it then receives exactly once."""
        with self._running():
            await self._inner.messaging.send(_who(peer), _as_bytes(data))

    async def receive(self) -> Message:
        """The oldest message in the inbox. Cancelling the wait loses none."""
        with self._running():
            message = await self._inner.messaging.receive()
        return Message(Member(message.sender, message.sender_name), message.data)

    async def send_datagram(self, peer: AnyPeer, data: bytes) -> None:
        """Sends once, at once. It may be lost, or overtaken by a later one."""
        data = _as_bytes(data)
        check_size(data)
        with self._running():
            await trio.lowlevel.checkpoint_if_cancelled()
            self._inner.streams.datagrams.send(await self._inner.find_peer(_who(peer)), data)
        await trio.lowlevel.cancel_shielded_checkpoint()

    async def receive_datagram(self) -> Message:
        self._check_running()
        sender, data = await self._inner.streams.datagrams.next()
        return Message(Member._of(sender), data)

    async def open_stream(self, peer: AnyPeer, service: str) -> Stream:
        """Opens a stream to a service that the peer listens for or exposes. Raises RefusedError."""
        wanted = Service(service_name(service))
        with self._running():
            channel = await self._inner.streams.open(await self._inner.find_peer(_who(peer)), wanted)
        return Stream(channel)

    def listen(self, service: str, allow: str | Iterable[str] | None = None) -> Listener:
        """Lets peers open streams to `service`. `Stream.peer` tells who did.

        `allow` lists names, ids and `group:NAME`, as `--expose` does. By default every member but the guests
        may. A stream ends when its peer is no longer allowed.
        """
        self._check_running()
        name = service_name(service)
        try:
            listed = (
                () if allow is None else parse_listed(allow.split(",") if isinstance(allow, str) else allow)
            )
        except InputError as error:
            raise InputError(f"Cannot listen for {name}: {error}") from None
        listener = self._inner.apps.listen(name, listed, on_close=lambda: self._listeners.pop(name))
        self._listeners[name] = listener
        return listener

    async def members(self) -> list[MemberStatus]:
        """Every member, this node included. One counts as online only if it answers now."""
        with self._running():
            found = await self._inner.trust.members()
        return found

    def member_events(self) -> trio.MemoryReceiveChannel[MemberEvent]:
        """Each join and leave from now on, a little late. Close the channel when you have seen enough."""
        self._check_running()
        watcher, events = trio.open_memory_channel[MemberEvent](MAX_UNREAD_DECISIONS)
        self._member_watchers = [
            each for each in self._member_watchers if each.statistics().open_receive_channels
        ]
        self._member_watchers.append(watcher)
        self._inner.context.tasks.start_soon(partial(_watch_members, self._inner, watcher))
        return events

    async def block(self, peer: AnyPeer) -> None:
        """Refuses all traffic with the peer, on this node."""
        with self._running():
            await peer_access.block(self._inner, _who(peer))

    async def unblock(self, peer: AnyPeer) -> None:
        with self._running():
            await peer_access.unblock(self._inner, _who(peer))

    async def forget(self, name: AnyPeer) -> None:
        """Lets a name pass to a peer's new key, as after it lost its state."""
        with self._running():
            await peer_access.forget(self._inner, name.name if isinstance(name, Member) else name)

    async def invite(
        self,
        *,
        name: str | None = None,
        expires: float = 86400.0,
        lasts: float | None = None,
        uses: int = 1,
        admin: bool = False,
        groups: Iterable[str] = (),
        guest: bool = False,
        owner_key: KeyFile | None = None,
    ) -> str:
        """An invitation to a closed overlay, good for `expires` seconds, to a membership of `lasts`."""
        if uses < 1 or not all(each is None or 0 < each <= MAX_SECONDS for each in (expires, lasts)):
            raise InputError("uses must be at least 1, and expires and lasts from above 0 s to 100 years.")
        with self._running():
            ticket = await self._inner.trust.invite(
                await _owner_key(owner_key),
                name=name,
                expires_s=expires,
                lasts_s=lasts,
                uses=uses,
                admin=admin,
                groups=group_names(groups),
                guest=guest,
            )
        return ticket.encode()

    async def remove(
        self, peer: AnyPeer, *, owner_key: KeyFile | None = None, keep_members: Keep = True, undo: float = 0.0
    ) -> list[Member]:
        """Shuts a member out of a closed overlay, everywhere. Returns those who have not yet confirmed it.

        An admin takes the owner key. `keep_members` says whether those that it invited stay, and its removals
        and changes of groups of the last `undo` seconds are undone.
        """
        with self._running():
            key = await _owner_key(owner_key)
            outcome = await self._inner.trust.remove(_who(peer), key, keep_members=keep_members, undo_s=undo)
        return [*map(Member._of, outcome.unconfirmed)]

    async def set_groups(
        self, peer: AnyPeer, groups: Iterable[str], *, owner_key: KeyFile | None = None
    ) -> list[Member]:
        """Replaces a member's groups, everywhere. Returns those who have not yet confirmed it."""
        with self._running():
            key = await _owner_key(owner_key)
            outcome = await self._inner.trust.management.set_groups(_who(peer), group_names(groups), key)
        return [*map(Member._of, outcome.unconfirmed)]

    def _stop(self) -> None:
        self._stopped = True
        for call in self._calls:
            call.cancel()
        for listener in tuple(self._listeners.values()):
            listener._close()
        while self._watchers:
            self._watchers.pop().close()
        while self._member_watchers:
            self._member_watchers.pop().close()
        self._inner.streams.datagrams.close()

    def _check_running(self) -> None:
        if self._stopped:
            raise trio.ClosedResourceError("This node has stopped.")

    @contextmanager
    def _running(self) -> Iterator[None]:
        """A task that outlives the node's block must not wait for ever on a node that is gone."""
        self._check_running()
        with trio.CancelScope() as call:
            self._calls[call] = None
            try:
                yield
            finally:
                del self._calls[call]
        if call.cancelled_caught:
            self._check_running()

    def _tell_watchers(self, decision: Decision) -> None:
        for watcher in tuple(self._watchers):
            try:
                watcher.send_nowait(decision)
            except trio.BrokenResourceError:
                self._watchers.remove(watcher)
            except trio.WouldBlock:
                pass


async def _watch_members(inner: "node.NodeCore", events: trio.MemorySendChannel[MemberEvent]) -> None:
    """Ends when the reader closes the channel. A slow reader delays the next look, and misses no change."""
    with events, suppress(trio.BrokenResourceError, trio.ClosedResourceError):
        known = before = await _present(inner)
        while events.statistics().open_receive_channels:
            await trio.sleep(MEMBER_POLL)
            now = await _present(inner)
            # One look may miss a member that is changing its home.
            still, before = before | now, now
            for member_id, member in (known | still).items():
                if (member_id in known) != (member_id in still):
                    await events.send(MemberEvent(member, joined=member_id in still))
            known = still


async def _present(inner: "node.NodeCore") -> dict[bytes, Member]:
    return {each.id: Member._of(each) for each in await inner.trust.roster.present()}


async def _owner_key(file: KeyFile | None) -> OwnerKey | None:
    return None if file is None else await trio.to_thread.run_sync(read_owner_key, user_path(file))


def _who(peer: AnyPeer) -> str:
    if isinstance(peer, Member):
        return peer.id
    if not isinstance(peer, str):
        raise TypeError(f"a peer is a name, an id or a Member, not {type(peer).__name__}")
    return peer


def _as_bytes(data: bytes) -> bytes:
    if not isinstance(data, bytes | bytearray | memoryview):
        raise TypeError(f"data must be bytes, not {type(data).__name__}")
    return bytes(data)
