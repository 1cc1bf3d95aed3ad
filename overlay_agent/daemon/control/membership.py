"""The node's side of `ticket`, `block`, `unblock`, `forget` and `change-secret`."""

from overlay_agent.base.decisions.operation import OperationOutcome
from overlay_agent.daemon import peer_access
from overlay_agent.daemon.control.server import Call, Operation
from overlay_agent.overlay.membership import OVERLAY_FILE
from peers.durations import format_duration
from peers.ticket import Ticket


async def ticket(call: Call) -> None:
    await call.node.overlay.bootstrap.settled()
    await call.reply(call.node.ticket().encode())


async def block(call: Call, peer: str) -> None:
    peer_id, name = await peer_access.block(call.node, peer)
    await call.reply({"id": peer_id.hex(), "name": name, "blocked": True})


async def unblock(call: Call, peer: str) -> None:
    peer_id, name = await peer_access.unblock(call.node, peer)
    await call.reply({"id": peer_id.hex(), "name": name, "blocked": False})


async def forget(call: Call, name: str) -> None:
    pinned = await peer_access.forget(call.node, name)
    await call.reply({"name": name.strip(), "id": pinned.hex() if pinned else None})


async def change_secret(call: Call, grace_s: float, ticket: str | None = None) -> None:
    node = call.node
    node.ticket()  # a node with no ticket to give must not get a secret that it cannot pass on
    node.membership.change_secret(grace_s, Ticket.parse(ticket) if ticket else None)
    reason = f"The operator changed the secret. The old one holds for {format_duration(grace_s)} more."
    await peer_access.keep(node, OVERLAY_FILE, OperationOutcome.SECRET_CHANGED, reason)
    await call.reply(node.ticket().encode())


OPERATIONS: dict[str, Operation] = {
    "ticket": ticket,
    "block": block,
    "unblock": unblock,
    "forget": forget,
    "change-secret": change_secret,
}
