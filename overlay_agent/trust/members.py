"""The list of members, as `members` prints it and the API gives it."""

from collections.abc import Callable, Mapping

from attrs import frozen

from overlay_agent.trust.roster import MemberAnswer
from peers.trust.ledger import Ledger
from peers.wire.codec import NodeId
from peers.wire.trust import Sighting
from planner.role import Role


@frozen(kw_only=True)
class MemberStatus:
    """Times are seconds since 1970. What is not known is None."""

    id: str
    name: str
    online: bool
    last_seen: float | None
    role: Role | None
    nat: str | None
    version: str | None
    admin: bool
    expires: float | None
    groups: tuple[str, ...] = ()
    guest: bool = False
    # An admin gave it its name, and no other member has that too, so a service's list admits it by that name.
    named: bool = False
    # What this node's operator has changed, and the member has not yet confirmed.
    unconfirmed: tuple[str, ...] = ()


def list_members(
    ledger: Ledger | None,
    sightings: Mapping[NodeId, Sighting],
    answers: Mapping[NodeId, MemberAnswer],
    owed_by: Callable[[NodeId], Mapping[bytes, str]],
    now: float,
) -> list[MemberStatus]:
    """A closed overlay's members are those with a certificate, and an open one's all that were ever seen."""
    standings = {each.id: each for each in ledger.members(now)} if ledger else {}
    names = {each.id: each.name for each in (standings if ledger else sightings).values()}
    members = []
    for member, name in names.items():
        sighting, answer, standing = sightings.get(member), answers.get(member), standings.get(member)
        supernode = answer.record.supernode if answer else sighting and sighting.supernode
        said = answer.description if answer else None
        members.append(
            MemberStatus(
                id=member.hex(),
                name=name,
                online=answer is not None,
                last_seen=now
                if answer
                else now - sighting.ago_s
                if sighting and sighting.ago_s is not None
                else None,
                role=None if supernode is None else Role.SUPERNODE if supernode else Role.CLIENT,
                nat=said.nat if said else None,
                version=said.version if said else None,
                admin=standing is not None and standing.admin,
                expires=standing.expires if standing else None,
                groups=standing.groups if standing else (),
                guest=standing is not None and standing.guest,
                named=ledger is not None and ledger.holder(name, now) == member,
                unconfirmed=tuple(owed_by(member).values()),
            )
        )
    return sorted(members, key=lambda each: (not each.online, each.name, each.id))
