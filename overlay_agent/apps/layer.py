"""What users carry, wired to the layers below."""

from collections.abc import Callable, Sequence
from functools import partial

import trio

from overlay_agent.apps.allow_lists import AllowLists
from overlay_agent.apps.forwarding.carried import Carried
from overlay_agent.apps.forwarding.exposer import Exposer
from overlay_agent.apps.forwarding.forwards import Forwards
from overlay_agent.apps.forwarding.spec import Exposure, Forward
from overlay_agent.apps.messaging import Messaging
from overlay_agent.apps.pinger import Pinger
from overlay_agent.apps.streams.channel import Service
from overlay_agent.apps.streams.over_links import streams_over_links
from overlay_agent.apps.streams.settings import StreamSettings
from overlay_agent.apps.streams.stream import Listener
from overlay_agent.base.context import NodeContext
from overlay_agent.link.layer import LinkLayer
from overlay_agent.link.peer import Peer
from overlay_agent.overlay.layer import OverlayLayer
from overlay_agent.trust.layer import TrustLayer
from peers.wire.services import ListServices, ServiceList

# Seconds that a stopping node gives the bytes that are on their way.
DRAIN_S = 10.0
DRAIN_POLL_S = 0.05


class AppLayer:
    def __init__(
        self,
        context: NodeContext,
        link: LinkLayer,
        overlay: OverlayLayer,
        trust: TrustLayer,
        *,
        expose: Sequence[Exposure],
        forward: Sequence[Forward] = (),
        streams: StreamSettings,
    ) -> None:
        host, recorder, tasks, connector = context.host, context.recorder, context.tasks, overlay.connector
        self._requests = link.requests
        self._first_forwards = forward
        self.messaging = Messaging(context, link, connector)
        self.pinger = Pinger(context, link, connector)
        self.streams = streams_over_links(context, link, connector.reconnect, streams)
        self.carried = Carried(host.network.max_sockets())
        self.streams.datagrams.is_welcome = trust.enforcement.is_full_member
        self.lists = lists = AllowLists(
            overlay.directory, trust.credentials, host.clock, recorder, tasks.start_soon
        )
        for problem in lists.problem, self.streams.problem, self.carried.problem:
            context.problems.watch(problem)
        trust.credentials.changed.connect(lambda change, source: lists.end_disallowed())
        trust.terms_checked.connect(lists.end_disallowed)
        trust.credentials.closed.connect(lists.review)
        self.exposer = Exposer(
            self.streams, self.carried, lists, host, recorder, tasks.start_soon, context.counts
        )
        self.exposer.check(expose)
        self.exposer.expose(expose)
        self.forwards = Forwards(
            self.streams, self.carried, connector.connect, host, recorder, tasks.start_soon, context.counts
        )
        link.requests.serve_async(ListServices, self._list_services)

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Starts once the forwards listen."""
        if self._first_forwards:
            await self.forwards.keep(self._first_forwards)
        task_status.started()
        await trio.sleep_forever()

    async def apply(self, expose: Sequence[Exposure], forward: Sequence[Forward]) -> None:
        """New services and forwards. Connections that are still allowed go on. An error changes nothing."""
        self.exposer.check(expose)
        await self.forwards.keep(forward)
        self.exposer.expose(expose)

    def listen(self, name: str, listed: tuple[str, ...], on_close: Callable[[], object]) -> Listener:
        """A service of the program that embeds the node."""
        service = Service(name)
        self.streams.need_unused(service)
        self.lists.check(listed)
        self.lists.set(service, listed)
        self.lists.review()

        def closed() -> None:
            self.lists.drop(service, end_connections=False)
            self.lists.review()
            on_close()

        return Listener(self.streams, name, closed, partial(self.lists.guarded, service))

    async def services_of(self, peer: Peer) -> list[Service]:
        """Those that it opens to this node."""
        listed = await self._requests.ask(peer, ListServices(), ServiceList)
        return [*map(Service, listed.tcp), *(Service(name, udp=True) for name in listed.udp)]

    async def _list_services(self, peer: Peer, request: ListServices) -> ServiceList:
        services = await self.lists.open_to(peer)
        return ServiceList(*(tuple(it.name for it in services if it.udp is udp) for udp in (False, True)))

    async def leave(self) -> None:
        """Ends the streams, once what they carry has arrived or the time is up. Idle ones cost no wait."""
        self.streams.take_no_more()
        with trio.move_on_after(DRAIN_S):
            while self.streams.is_delivering or not self.carried.at_rest:
                await trio.sleep(DRAIN_POLL_S)
        self.streams.close()
