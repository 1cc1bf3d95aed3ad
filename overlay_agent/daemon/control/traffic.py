"""The node's side of `ping`, `send` and `recv`."""

import math
from base64 import b64decode

import trio

from overlay_agent.apps.messaging import SEND_TIMEOUT_S
from overlay_agent.apps.pinger import PING_TIMEOUT_S
from overlay_agent.base.errors import OverlayError, PeerNotFoundError, PeerUnreachableError
from overlay_agent.daemon import views
from overlay_agent.daemon.control.server import Call, Operation
from peers.round_trip import Deadline
from peers.wire.codec import NodeId

PING_INTERVAL_S = 0.25
# A second round of birthday probing fits.
UNTIL_DIRECT_TIMEOUT_S = 30.0
# For another reader to finish with one message.
_TURN_S = 1.0
_OTHER_READER = (
    "Messages are waiting, but another reader has the first and has not finished with it. "
    "End that recv, or whatever reads its output."
)


async def ping(
    call: Call, peer: str, count: int = 1, until_direct: bool = False, timeout: float | None = None
) -> None:
    """Replies for each round trip, or once to say that there was none."""
    if timeout is None:
        floor = UNTIL_DIRECT_TIMEOUT_S if until_direct else PING_TIMEOUT_S
        timeout = call.node.link.round_trip.allow(Deadline(floor, timeouts=8)) + (count - 1)
    deadline = trio.current_time() + timeout
    who: str | NodeId = peer
    replies, direct = 0, False
    while replies < count or (until_direct and not direct):
        left = max(0.0, deadline - trio.current_time()) if replies else timeout
        try:
            pong = await call.node.pinger.ping(who, left)
        except (PeerNotFoundError, PeerUnreachableError) as error:
            if not replies:
                await call.reply(views.ping_failure(peer, str(error)))
            return
        await call.reply(await views.ping_result(call.node, pong))
        who, replies, direct = pong.peer.id, replies + 1, pong.address is not None
        if until_direct and not direct:
            await call.node.traversal.wait_for_path(pong.peer, PING_INTERVAL_S)
        elif replies < count:
            await trio.sleep(PING_INTERVAL_S)


async def send(call: Call, peer: str, base64: str, timeout: float | None = None) -> None:
    await call.node.messaging.send(peer, b64decode(base64), SEND_TIMEOUT_S if timeout is None else timeout)
    await call.reply(None)


async def recv(call: Call, count: int | None = None, timeout: float | None = None) -> None:
    """Replies with each message, and removes it only when the command says that it is printed."""
    messaging = call.node.messaging
    deadline = math.inf if timeout is None else trio.current_time() + timeout
    waiting, printed = len(messaging.inbox), 0
    while printed != count:
        # Those that were waiting are printed however short the timeout is.
        until = max(deadline, trio.current_time() + _TURN_S) if printed < waiting else deadline
        with trio.move_on_at(until) as timer:
            await _take_turn(call, warn=timeout is None)
            try:
                message = await messaging.first()
                timer.deadline = math.inf
                await call.node.overlay.directory.settle(message.sender_name)
                await call.reply(views.waiting_message(call.node, message))
                await call.receive()
                with trio.CancelScope(shield=True):
                    await messaging.inbox.remove(message)
            finally:
                messaging.reading.release()
        if timer.cancelled_caught:
            if printed < waiting and len(messaging.inbox) and messaging.reading.locked():
                raise OverlayError(_OTHER_READER)
            return
        printed += 1


async def _take_turn(call: Call, warn: bool) -> None:
    messaging, waited = call.node.messaging, False
    while True:
        with trio.move_on_after(_TURN_S if warn else math.inf):
            return await messaging.reading.acquire()
        # A reader with nothing to read rightly keeps its turn.
        if waited and len(messaging.inbox):
            await call.reply({"warning": _OTHER_READER})
            warn = False
        waited = len(messaging.inbox) > 0


OPERATIONS: dict[str, Operation] = {"ping": ping, "send": send, "recv": recv}
