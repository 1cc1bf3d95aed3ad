"""Who may use a service, for as long as a connection to it lasts.

A list holds ids, names and groups. In a closed overlay the ledger says who has a name and who is in a group.
In an open one a name stands for the one key that it has been tied to. With no list, a service is open to
every member but the guests.
"""

import math
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import Protocol
from weakref import WeakKeyDictionary

from overlay_agent.apps.forwarding.spec import group_of, is_id
from overlay_agent.apps.streams.channel import Channel, Service
from overlay_agent.apps.streams.service import MAX_INCOMING_STREAMS, ChannelHandler
from overlay_agent.base.decisions import Named, Recorder
from overlay_agent.base.decisions.stream import NameUntied, StreamRefused
from overlay_agent.base.errors import InputError, PeerNotFoundError, PeerUnreachableError
from overlay_agent.base.host import Clock
from overlay_agent.base.signals import Wakeup
from overlay_agent.base.tasks import StartSoon
from peers.record import name_key
from peers.trust.ledger import Standing
from peers.wire.streams import Refusal

# Seconds between tries to tie names: at first, while the node may still be joining, and at the longest.
FIRST_RETRY_S, LAST_RETRY_S = 5.0, 300.0
# Seconds between log rows for one service, so that a peer cannot fill the log by asking.
LOG_INTERVAL_S = 1.0


class Ties(Protocol):
    def guard(self, names: Iterable[str]) -> None:
        """These names grant access, so only `tie` may tie them, and nothing pushes their ties out."""

    def tied(self, name: str) -> bytes | None: ...

    async def tie(self, name: str) -> bytes:
        """Raises PeerNotFoundError unless exactly one member has the name, or PeerUnreachableError."""


class Roll(Protocol):
    @property
    def is_closed(self) -> bool: ...

    def standing(self, member: bytes) -> Standing | None: ...

    def holder(self, name: str) -> bytes | None:
        """The one member that an admin has given the name."""

    def called(self, name: str) -> list[Standing]: ...


class AllowList:
    """One service's list. Its connections hold on to it, so a change reaches them."""

    def __init__(self, listed: tuple[str, ...]) -> None:
        self.listed = listed
        # The service is no longer exposed.
        self.is_shut = False
        self.logged_at = -math.inf

    @property
    def names(self) -> list[str]:
        return [each for each in self.listed if not (is_id(each) or group_of(each))]


class AllowLists:
    def __init__(
        self, ties: Ties, roll: Roll, clock: Clock, recorder: Recorder, start_soon: StartSoon
    ) -> None:
        self._ties = ties
        self._roll = roll
        self._clock = clock
        self._recorder = recorder
        self._start_soon = start_soon
        self._lists: dict[Service, AllowList] = {}
        self._admitted: WeakKeyDictionary[Channel, AllowList] = WeakKeyDictionary()
        self._waiting_for_ties = 0
        self._tying = False
        # What the directory said of each name that it could not tie.
        self._doubts: dict[str, str] = {}
        self._changed = Wakeup(clock)
        self._retry_s = FIRST_RETRY_S

    def check(self, listed: Iterable[str]) -> None:
        """Raises InputError for a list that could never admit what it names."""
        if not self._roll.is_closed and (group := next(filter(group_of, listed), None)):
            raise InputError(
                f"{group} is listed for a service, but an open overlay has no groups. List the members, or "
                "close the overlay with 'overlay-agent close'."
            )

    def set(self, service: Service, listed: tuple[str, ...]) -> None:
        """Call `review` once all lists are set."""
        self._lists.setdefault(service, AllowList(listed)).listed = listed

    def drop(self, service: Service, *, end_connections: bool) -> None:
        self._lists.pop(service).is_shut = end_connections

    def review(self) -> None:
        """Ends the connections that their lists no longer allow, and sees that the listed names are tied."""
        self.end_disallowed()
        self._ties.guard(names := self._names())
        self._doubts = {name: doubt for name, doubt in self._doubts.items() if name in names}
        self._retry_s = FIRST_RETRY_S
        if self._tying:
            self._changed.set()
        elif names:
            self._tying = True
            self._start_soon(self._tie_all)

    def end_disallowed(self) -> None:
        for channel, allowed in list(self._admitted.items()):
            if not (channel.finished or self._admits(allowed, channel.peer)):
                channel.reset()
                self._log(allowed, channel, "Ended", "it is no longer open to the peer")

    def guarded(self, service: Service, handler: ChannelHandler) -> ChannelHandler:
        """A handler that passes on only the channels that the service's list admits."""
        return partial(self._offered, self._lists[service], handler)

    def _offered(self, allowed: AllowList, handler: ChannelHandler, channel: Channel) -> None:
        if not self._untied_claims(allowed, channel.peer):
            self._decide(allowed, handler, channel)
        elif self._waiting_for_ties >= MAX_INCOMING_STREAMS:
            channel.refuse(Refusal.BUSY)
        else:
            self._waiting_for_ties += 1
            self._start_soon(partial(self._decide_once_tied, allowed, handler, channel))

    async def _decide_once_tied(self, allowed: AllowList, handler: ChannelHandler, channel: Channel) -> None:
        try:
            await self._tie_claims(allowed, channel.peer)
        finally:
            self._waiting_for_ties -= 1
            self._decide(allowed, handler, channel)

    def _decide(self, allowed: AllowList, handler: ChannelHandler, channel: Channel) -> None:
        if self._admits(allowed, channel.peer):
            self._admitted[channel] = allowed
            handler(channel)
        else:
            self.refuse(channel, Refusal.NOT_LISTED, "the peer is not listed for it")

    def refuse(self, channel: Channel, refusal: Refusal, cause: str) -> None:
        channel.refuse(refusal)
        if allowed := self._lists.get(channel.service):
            self._log(allowed, channel, "Refused", cause)

    def _log(self, allowed: AllowList, channel: Channel, verb: str, cause: str) -> None:
        if self._clock.now() - allowed.logged_at >= LOG_INTERVAL_S:
            allowed.logged_at, name = self._clock.now(), channel.service.name
            self._recorder.log(StreamRefused(name), f"{verb} a stream to {name}: {cause}.", channel.peer)

    async def open_to(self, peer: Named) -> list[Service]:
        for allowed in list(self._lists.values()):
            await self._tie_claims(allowed, peer)
        return [service for service, allowed in self._lists.items() if self._admits(allowed, peer)]

    def _admits(self, allowed: AllowList, peer: Named) -> bool:
        standing = self._roll.standing(peer.id)
        if allowed.is_shut or (self._roll.is_closed and standing is None):
            return False
        if not allowed.listed:
            return not (standing and standing.guest)
        holder = self._roll.holder if standing else self._ties.tied
        return (
            any(is_id(each) and peer.id.hex().startswith(each) for each in allowed.listed)
            or (standing is not None and any(group_of(each) in standing.groups for each in allowed.listed))
            or any(holder(name) == peer.id for name in allowed.names)
        )

    def problem(self) -> str | None:
        names = dict.fromkeys(name for each in self._lists.values() for name in each.names)
        for name in names:
            if not self._roll.is_closed:
                if name in self._doubts and not self._ties.tied(name):
                    return self._doubts[name]
            elif self._roll.holder(name) is None and (called := self._roll.called(name)):
                cause = (
                    "Two members have that name. Remove one."
                    if len(called) > 1
                    else f"The member chose that name itself. List its id, {called[0].id.hex()}, or a group, "
                    "or invite it again with --name."
                )
                return f"{name} is listed for a service, and no one is admitted under that name. {cause}"
        return None

    def _names(self) -> list[str]:
        """Those that need tying, which a closed overlay's do not."""
        lists = () if self._roll.is_closed else self._lists.values()
        return list(dict.fromkeys(name for each in lists for name in each.names))

    def _untied_claims(self, allowed: AllowList, peer: Named) -> list[str]:
        """Any member may call itself anything, so its own word only starts a lookup."""
        names = () if self._roll.is_closed else allowed.names
        return [each for each in names if name_key(each) == name_key(peer.name) and not self._ties.tied(each)]

    async def _tie_claims(self, allowed: AllowList, peer: Named) -> None:
        for name in self._untied_claims(allowed, peer):
            await self._tie(name)

    async def _tie_all(self) -> None:
        """Ties each name as soon as it can, before anyone else can take it."""
        try:
            while names := self._names():
                for name in names:
                    await self._tie(name)
                self._retry_s = min(2 * (pause := self._retry_s), LAST_RETRY_S)
                await self._changed.wait(pause)
        finally:
            self._tying = False

    async def _tie(self, name: str) -> None:
        if self._ties.tied(name):
            return
        try:
            with suppress(PeerUnreachableError):
                await self._ties.tie(name)
        except PeerNotFoundError as error:
            doubt = f"{name} is listed for a service, and no one is admitted under that name. {error}"
            if name in self._names() and self._doubts.get(name) != doubt:
                self._doubts[name] = doubt
                self._recorder.log(NameUntied(name), doubt)
