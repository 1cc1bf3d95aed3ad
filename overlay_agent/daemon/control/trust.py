"""The node's side of the commands that manage members. An owner key comes as the text of its file."""

from collections.abc import Iterable
from typing import Any

import attrs

from overlay_agent.base.decisions import Named
from overlay_agent.base.errors import RefusedError
from overlay_agent.daemon.control.server import Call, Operation
from overlay_agent.trust.management import Keep, Outcome
from peers.refusal import RefusalCode
from peers.ticket import Ticket
from peers.trust.groups import group_names
from peers.trust.owner_key import OwnerKey


def _not_for_operators(call: Call, to: str) -> None:
    """An operator may use the overlay as this node does, and not change who else may do what."""
    if not call.is_owner:
        raise RefusedError(
            f"Only the user that runs this node, and root, may {to}. Run the command as one of them.",
            RefusalCode.NOT_ALLOWED,
        )


def _key(text: str | None) -> OwnerKey | None:
    return None if text is None else OwnerKey.parse(text, "The owner key")


async def invite(
    call: Call,
    name: str | None,
    expires_s: float,
    lasts_s: float | None,
    uses: int,
    admin: bool,
    groups: tuple[str, ...] = (),
    guest: bool = False,
    owner_key: str | None = None,
) -> None:
    if admin or groups:
        _not_for_operators(call, "invite an admin, or into a group")
    ticket = await call.node.trust.invite(
        _key(owner_key),
        name=name,
        expires_s=expires_s,
        lasts_s=lasts_s,
        uses=uses,
        admin=admin,
        groups=group_names(groups),
        guest=guest,
    )
    assert ticket.invitation
    offer = ticket.invitation.terms.body
    await call.reply({"invitation": ticket.encode(), "expires": offer.expires, "id": offer.tag.hex()})


async def invitations(call: Call) -> None:
    for each in call.node.trust.open_invitations():
        await call.reply(attrs.asdict(each))


async def revoke(call: Call, id: str = "", ticket: str | None = None) -> None:
    which = Ticket.parse(ticket).invitation if ticket else None
    await call.reply(attrs.asdict(await call.node.trust.revoke(which or id)))


async def remove(
    call: Call,
    peer: str,
    owner_key: str | None = None,
    keep_members: bool | None = None,
    known_will_do: bool = False,
    undo_s: float = 0.0,
) -> None:
    """For an admin that has invited members, and with no word on them, it first replies with a question."""
    _not_for_operators(call, "remove a member")
    management = call.node.trust.management
    plan = await management.plan_removal(peer, _key(owner_key), undo_s)
    if keep_members is None and plan.invited:
        await call.reply({"question": _named([plan.member])[0], "invited": _named(plan.invited)})
        keep_members = (await call.receive())["keep_members"] is True
    keep: Keep = "known" if known_will_do else keep_members is not False
    outcome = await management.remove(plan, keep_members=keep)
    await call.reply(
        {
            **_described(outcome),
            "admin": plan.member.admin,
            "ended_invitation": outcome.ended_invitation,
            "kept": _named(() if keep_members is False else plan.invited),
            "dropped": _named(plan.invited if keep_members is False else ()),
            "still_removed": list(outcome.still_removed),
        }
    )


async def set_groups(call: Call, peer: str, groups: tuple[str, ...], owner_key: str | None = None) -> None:
    _not_for_operators(call, "change a member's groups")
    outcome = await call.node.trust.management.set_groups(peer, groups, _key(owner_key))
    await call.reply({**_described(outcome), "groups": outcome.member.groups if outcome.member else ()})


async def change_owner_key(call: Call, new_key: str, owner_key: str | None = None) -> None:
    _not_for_operators(call, "change the owner key")
    new = OwnerKey.parse(new_key, "The new owner key")
    await call.reply(_described(await call.node.trust.management.change_owner_key(new, _key(owner_key))))


async def members(call: Call) -> None:
    for member in await call.node.trust.members():
        await call.reply(attrs.asdict(member))


async def close(call: Call, excepted: list[str]) -> None:
    """Replies with the plan, and carries it out once the command has sent its consent."""
    _not_for_operators(call, "close the overlay")
    trust = call.node.trust
    plan = await trust.closing.plan(excepted)
    await call.reply(
        {"admin": call.node.id.hex(), **{k: _named(v) for k, v in attrs.asdict(plan, recurse=False).items()}}
    )
    await call.receive()
    trust.closing.close(plan.certified)
    await trust.credentials.flush()


async def accept_closing(call: Call, admin: str) -> None:
    _not_for_operators(call, "close the overlay")
    record = await call.node.trust.closing.accept(admin)
    await call.node.trust.credentials.flush()
    await call.reply({"admin": record.id.hex(), "name": record.name})


def _named(nodes: Iterable[Named]) -> list[dict[str, str]]:
    return [{"id": each.id.hex(), "name": each.name} for each in nodes]


def _described(outcome: Outcome) -> dict[str, Any]:
    member = _named([outcome.member])[0] if outcome.member else {}
    return {**member, "unconfirmed": _named(outcome.unconfirmed)}


OPERATIONS: dict[str, Operation] = {
    "invite": invite,
    "invitations": invitations,
    "revoke": revoke,
    "remove": remove,
    "set-groups": set_groups,
    "change-owner-key": change_owner_key,
    "members": members,
    "close": close,
    "accept-closing": accept_closing,
}
