"""Blocking peers and freeing names, for the commands and the API. Each returns once it is on disk."""

from overlay_agent.base.decisions.operation import OperationEntry, OperationOutcome
from overlay_agent.base.errors import InputError, OverlayError, PeerNotFoundError
from overlay_agent.node import NodeCore
from overlay_agent.overlay.membership import OVERLAY_FILE
from overlay_agent.overlay.peer_cache import PEERS_FILE
from peers.record import Record
from peers.wire.codec import NodeId

_SHORTEST_PREFIX = 4


async def block(node: NodeCore, peer: str) -> tuple[NodeId, str | None]:
    """Returns the id, and the name if it is known."""
    found = await node.overlay.directory.resolve(peer)
    peer_id, name = (found.id, found.name) if isinstance(found, Record) else (found, None)
    if peer_id == node.id:
        raise InputError("That is this node itself; name another member.")
    if isinstance(found, Record):
        node.peer_cache.meet(found)  # so that its name still unblocks it when it has gone
        node.peer_cache.save()
    node.membership.set_blocked(peer_id, True)
    await keep(node, OVERLAY_FILE, OperationOutcome.BLOCKED, f"The operator blocked {peer_id.hex()}.")
    return peer_id, name


async def unblock(node: NodeCore, peer: str) -> tuple[NodeId, str | None]:
    typed = peer.strip()
    pinned = node.peer_cache.pinned(typed)
    matches = [
        NodeId(each)
        for each in sorted(node.membership.blocked)
        if each == pinned or (len(typed) >= _SHORTEST_PREFIX and each.hex().startswith(typed.lower()))
    ]
    if len(matches) != 1:
        raise PeerNotFoundError(
            f"{'Several blocked peers match' if matches else 'No blocked peer matches'} {peer!r}; "
            "use an id that 'overlay-agent peers' shows as blocked."
        )
    node.membership.set_blocked(matches[0], False)
    await keep(node, OVERLAY_FILE, OperationOutcome.UNBLOCKED, f"The operator unblocked {matches[0].hex()}.")
    return matches[0], typed if matches[0] == pinned else None


async def forget(node: NodeCore, name: str) -> NodeId | None:
    """Returns the key that the name was tied to, or None if it was not and several keys claim it."""
    if not (name := name.strip()):
        raise InputError("Give the name that is to be forgotten.")
    if node.peer_cache.pinned(name) is None and len(await node.overlay.directory.claimants(name)) < 2:
        raise PeerNotFoundError(f"The name {name!r} is tied to no key, so there is nothing to forget.")
    pinned = node.peer_cache.unpin(name)
    freed_from = pinned.hex() if pinned else "the keys that do not answer"
    reason = f"The operator freed the name {name!r} from {freed_from}."
    await keep(node, PEERS_FILE, OperationOutcome.NAME_FORGOTTEN, reason)
    return pinned


async def keep(node: NodeCore, document: str, outcome: OperationOutcome, reason: str) -> None:
    """Logs an operator's change, and waits until a restart would not undo it."""
    node.recorder.log(OperationEntry(outcome), reason)
    try:
        await node.context.storage.flush(document)
    except OverlayError as error:
        raise OverlayError(f"{error} The change is in force, but a restart now would undo it.") from None
