"""The services that peers expose, the streams that every peer tries on them, and whether each was its due."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from random import Random

import trio

from overlay_agent.apps.forwarding.spec import parse_listed
from overlay_agent.apps.streams.channel import Service
from overlay_agent.apps.streams.stream import Listener, Stream
from overlay_agent.base.errors import OverlayError, RefusedError
from overlay_agent.trust.layer import TERMS_CHECK_S
from peers.wire.codec import NodeId
from peers.wire.streams import service_name
from sims.overlay import Overlay, SimulatedPeer
from sims.scenario.model import Scenario
from sims.world.closed.record import Record
from sims.world.closed.rights import Rights
from sims.world.roster import Roster

TRY_EVERY_S = (5.0, 25.0)
TRY_FOR_S = 10.0
# Tries are most of a run's cost, so they thin out once the events are over.
QUIET_AFTER_S, QUIET_FACTOR = 60.0, 6
LOOK_S = 2.0
# News and a stream may come in one instant, in either order.
INSTANT_S = 0.01
# No news tells of a term's end, so a node looks for that now and then.
TERM_GRACE_S = TERMS_CHECK_S + 1
MAX_HELD = 4
GREETING = b"welcome"


class Services:
    def __init__(
        self, scenario: Scenario, overlay: Overlay, roster: Roster, record: Record, rights: Rights
    ) -> None:
        self.breaches: dict[str, None] = {}
        # The streams that were `served` and `refused`, and those that were `ended` while they were held.
        self.counts = Counter[str]()
        self._seed = scenario.seed
        self._quiet_from_s = max((each.at for each in scenario.events), default=0) + QUIET_AFTER_S
        self._overlay = overlay
        self._roster = roster
        self._record = record
        self._rights = rights
        self._exposers: list[SimulatedPeer] = []
        roster.arriving.connect(lambda member: self._exposers.extend([member] * bool(self.of(member))))
        overlay.on_start.connect(self._on_start)

    def of(self, member: SimulatedPeer) -> dict[str, tuple[str, ...]]:
        """Its services, with their lists."""
        exposed = self._roster.group_of(member).expose
        return {service_name(name): parse_listed(each) if each else () for name, each in exposed.items()}

    def serve(self, member: SimulatedPeer, service: str, listed: tuple[str, ...], *, judged: bool) -> None:
        listener = member.node.apps.listen(service, listed, lambda: None)
        member.start_soon(self._accept, member, listener, service if judged else None)

    async def open(self, member: SimulatedPeer, other: SimulatedPeer, service: str) -> Stream:
        """Returns once the service has spoken. Raises OverlayError."""
        node = member.node
        try:
            stream = Stream(await node.streams.open(await node.find_peer(other.id.hex()), Service(service)))
            await stream.receive_some()
        except (trio.BrokenResourceError, trio.ClosedResourceError) as error:
            raise OverlayError(str(error)) from None
        return stream

    def _on_start(self, member: SimulatedPeer) -> None:
        # A clone only receives messages.
        if member in self._roster.dwellings:
            for service, listed in self.of(member).items():
                self.serve(member, service, listed, judged=True)
            member.start_soon(self._keep_trying, member)

    async def _keep_trying(self, member: SimulatedPeer) -> None:
        """Whether or not it has the right, and after its removal too."""
        rng = Random(f"services {self._seed} {member.label} {self._overlay.elapsed}")
        held: set[tuple[SimulatedPeer, str]] = set()
        while True:
            is_quiet = self._overlay.elapsed > self._quiet_from_s
            await trio.sleep(rng.uniform(*TRY_EVERY_S) * (QUIET_FACTOR if is_quiet else 1))
            other = rng.choice(self._exposers or [member])
            if other is member or not (other.running and member.machine.online):
                continue
            wanted = other, rng.choice(list(self.of(other)))
            try:
                with trio.fail_after(TRY_FOR_S):
                    stream = await self.open(member, *wanted)
            except (OverlayError, trio.TooSlowError) as error:
                self.counts["refused"] += isinstance(error, RefusedError)
                continue
            self.counts["served"] += 1
            if wanted in held or len(held) >= MAX_HELD:
                await trio.aclose_forcefully(stream)
            else:
                held.add(wanted)
                member.start_soon(self._hold, stream, partial(held.remove, wanted))

    async def _hold(self, stream: Stream, ended: Callable[[], object]) -> None:
        with suppress(trio.BrokenResourceError):
            while await stream.receive_some():
                pass
        self.counts["ended"] += 1
        ended()
        await trio.aclose_forcefully(stream)

    async def _accept(self, member: SimulatedPeer, listener: Listener, service: str | None) -> None:
        while True:
            member.start_soon(self._attend, member, await listener.accept(), service)

    async def _attend(self, member: SimulatedPeer, stream: Stream, service: str | None) -> None:
        with suppress(trio.BrokenResourceError):
            if service:
                await self._judge(member, stream, service, is_new=True)
            await stream.send_all(GREETING)
            while True:
                with trio.move_on_after(LOOK_S):
                    if not await stream.receive_some():
                        break
                if service:
                    await self._judge(member, stream, service, is_new=False)
        await trio.aclose_forcefully(stream)

    async def _judge(self, member: SimulatedPeer, stream: Stream, service: str, *, is_new: bool) -> None:
        """Raises BrokenResourceError if the node has ended the stream, as it then should."""
        user, listed = NodeId(bytes.fromhex(stream.peer.id)), self.of(member)[service]

        def is_due(wall: float | None = None) -> bool:
            if member in self._record.stolen_at or not (member.running and member.machine.online):
                return True
            now = member.node.host.clock.wall() if wall is None else wall
            return self._rights.is_open(user, listed, self._record.heard[member], now)

        if is_due():
            return
        await trio.sleep(TERM_GRACE_S if not is_new and is_due(wall=0) else INSTANT_S)
        await stream.send_all(GREETING)
        if not is_due():
            how = "gave" if is_new else "went on giving"
            self.breaches[f"{member.name} {how} {stream.peer.name} {service}, which was not open to it."] = (
                None
            )
