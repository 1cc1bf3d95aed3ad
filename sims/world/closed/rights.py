"""What a key may do, worked out from the record alone. No node's ledger is asked."""

from collections.abc import Container, Sequence

from attrs import frozen

from overlay_agent.apps.forwarding.spec import group_of
from peers.identity import id_of
from peers.trust.statements import Certificate, Dismissal, Removal, Term
from peers.wire.codec import NodeId
from sims.overlay import SimulatedPeer
from sims.world.closed.record import Deed, Record

# A node notes in whole seconds when it heard something.
ROUNDING_S = 2.0
Known = Container[bytes]


@frozen(kw_only=True)
class Choice:
    """What the owner asked for in removing an admin."""

    keep_members: bool
    undo_s: float
    asked_at: float


class Rights:
    """`known` is what one node has heard, or several together."""

    def __init__(self, record: Record) -> None:
        self._record = record
        # By the node on which the command is given, and the admin.
        self.choices: dict[tuple[SimulatedPeer, NodeId], Choice] = {}
        # A dismissal -> what stays of that admin's deeds.
        self._kept: dict[Deed, set[Deed]] = {}
        self._appointments: list[Deed] = []
        record.signed.connect(self._on_signed)

    def counts(self, deed: Deed, known: Known) -> bool:
        if deed.digest not in known or (deed.statement.owner is not None and not deed.of_owner):
            return False
        if dismissals := self._dismissals(deed.signer, known):
            return any(deed in self._kept[each] for each in dismissals)
        return deed.of_owner or self.is_admin(deed.signer, known)

    def is_admin(self, member: NodeId, known: Known) -> bool:
        appointed = any(each.subject == member and self.counts(each, known) for each in self._appointments)
        return appointed and not self._dismissals(member, known)

    def removals(self, member: NodeId, known: Known) -> list[Deed]:
        """The owner's and honest admins'. One of a member with a term goes when that has been ended."""
        if (dismissals := self._dismissals(member, known)) or self.is_admin(member, known):
            return dismissals
        return [
            each
            for each in self._about(member, Removal, known)
            if each.honest
            and not (each.body.lapses and self._is_ended(each.body.lapses, known))
            # One that only renews another is as honest as that.
            and (each.body.renews is None or self._record.deeds[each.body.renews[0]].honest)
        ]

    def heads(self, member: NodeId, known: Known) -> list[Deed]:
        """Its honest certificates that no later one has taken the place of, and whose end is not signed."""
        held = [each for each in self._certificates(member, known) if each.honest]
        return [
            each
            for number, each in enumerate(held)
            if not any(
                later.signer == each.signer or each.digest in later.knew for later in held[number + 1 :]
            )
            and not self._has_ended(each, known)
        ]

    def invitations_answered(self, member: NodeId, known: Known) -> list[Deed]:
        """Its honest certificates that are no change of groups, which may copy what a thief has signed."""
        return [each for each in self._certificates(member, known) if each.honest and not each.body.copied]

    def is_tampered(self, member: NodeId, known: Known) -> bool:
        """A stolen key has signed something that bears on it, and the owner has not voided that."""
        held = self._certificates(member, known)
        ends = (end for each in held if each.body.expires for end in self._record.ends_of_terms[each.signer])
        return any(not each.honest and self.counts(each, known) for each in (*held, *ends))

    def is_open(self, member: NodeId, listed: Sequence[str], known: Known, now: float) -> bool:
        """Whether a service with that list may be given to it, by a node whose clock shows `now`."""
        if self.removals(member, known):
            return False
        is_tampered = self.is_tampered(member, known)
        held = self._certificates(member, known) if is_tampered else self.heads(member, known)
        running = [each.body for each in held if each.body.expires is None or now < each.body.expires]
        # A stolen admin can pick any of them. Otherwise a fork has only what all its sides grant.
        agree = any if is_tampered else all
        if not running or not listed:
            return bool(running) and agree(not each.guest for each in running)
        return any(
            agree(group in each.groups for each in running)
            if (group := group_of(entry))
            else agree(each.named and each.name == entry for each in running)
            and not self._is_another_admins(entry, member, known)
            for entry in listed
        )

    def _is_another_admins(self, name: str, member: NodeId, known: Known) -> bool:
        return not self.is_admin(member, known) and any(
            each.body.named and each.body.name == name and self.is_admin(each.body.id, known)
            for each in self._appointments
        )

    def _about(self, member: NodeId, kind: type, known: Known) -> list[Deed]:
        deeds = self._record.about.get(member, ())
        return [each for each in deeds if isinstance(each.body, kind) and self.counts(each, known)]

    def _certificates(self, member: NodeId, known: Known) -> list[Deed]:
        held = self._about(member, Certificate, known)
        return [each for each in held if each.body.admin] or held

    def _dismissals(self, admin: NodeId, known: Known) -> list[Deed]:
        return [each for each in self._kept if each.subject == admin and each.digest in known]

    def _has_ended(self, certificate: Deed, known: Known, *, honestly: bool = False) -> bool:
        body = certificate.body
        term = None if body.expires is None else Term(body.signer, body.serial, body.expires)
        return term is not None and self._is_ended(term, known, honestly=honestly)

    def _is_ended(self, term: Term, known: Known, *, honestly: bool = False) -> bool:
        return any(
            each.body.covers(term) and (each.honest or not honestly) and self.counts(each, known)
            for each in self._record.ends_of_terms[id_of(term.admin)]
        )

    def _on_signed(self, deed: Deed, node: SimulatedPeer) -> None:
        if deed.of_owner and isinstance(deed.body, Certificate) and deed.body.admin:
            self._appointments.append(deed)
        elif deed.of_owner and isinstance(deed.body, Dismissal):
            self._kept[deed] = self._what_stays(deed, node)

    def _what_stays(self, dismissal: Deed, node: SimulatedPeer) -> set[Deed]:
        """By what the owner chose, and by when its node really heard each deed, whatever its clock showed."""
        admin, heard = dismissal.body.member, self._record.heard[node]
        choice = self.choices[node, admin]
        known = [self._record.deeds[digest] for digest in heard]
        first: dict[NodeId, Deed] = {}
        has_other: set[NodeId] = {node.id}
        for each in known:
            is_certificate = isinstance(each.body, Certificate) and self.counts(each, heard)
            if is_certificate and not self._has_ended(each, heard, honestly=True):
                first.setdefault(each.body.id, each)
                if (each.signer != admin and not each.body.copied) or each.of_owner:
                    has_other.add(each.body.id)

        def stays(deed: Deed) -> bool:
            came, is_listed = heard[deed.digest], deed.digest in (dismissal.statement.kept or ())
            if isinstance(deed.body, Certificate) and deed.subject not in has_other:
                if not choice.keep_members:
                    return False
                # The owner is asked about the members at some moment while the command runs.
                if came >= choice.asked_at and not is_listed:
                    return False
            if deed.of_owner or (deed.subject and first.get(deed.subject) is deed):
                return True
            # For its own node the command may undo more.
            if deed.subject == node.id and (deed.honest or not choice.undo_s):
                return is_listed
            if not choice.undo_s:
                return True
            # A node knows only by its clock how old an honest deed is. That is no excuse for a thief's.
            margin = choice.asked_at - choice.undo_s - came
            if deed.honest and (abs(margin) <= ROUNDING_S or self._record.clock_moved_since(node, came)):
                return is_listed
            return margin > 0

        return {each for each in known if each.signer == admin and stays(each)}
