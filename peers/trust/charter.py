"""The upper level of a closed overlay: which key is the owner's, and who is an admin by its word."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from peers.identity import id_of
from peers.trust.statements import (
    Certificate,
    Dismissal,
    HandOver,
    Heir,
    Inheritance,
    Removal,
    Retirement,
    Signed,
    Voiding,
)
from peers.wire.codec import Key, NodeId

# An invitation makes one admin. If its host and its holder break that rule, the owner should see it, and
# the ledger should not grow.
MAX_ADMINS_BY_ONE_INVITATION = 2


class Charter:
    """It is small, so it is worked out anew from its statements at each change."""

    def __init__(
        self,
        overlay: bytes,
        root: Key,
        statements: Sequence[Signed[Any]] = (),
        inherited: Inheritance | None = None,
        inherited_kept: frozenset[bytes] = frozenset(),
    ) -> None:
        """`statements` come in the order in which they were seen, since the first hand-over of a key holds.

        `inherited` is this node's own reading of an old overlay, which holds until the owner signs one.
        """
        self._overlay = overlay
        statements = [each for each in statements if each.body.overlay == overlay]
        self.owners = [root]
        self.hand_overs: list[Signed[HandOver]] = []
        while hand_over := next(filter(self._passes_on, _of_kind(statements, HandOver)), None):
            self.hand_overs.append(hand_over)
            self.owners.append(hand_over.body.to)
        retirements = [
            each
            for each in _of_kind(statements, Retirement)
            if each.body.signer in self.owners and each.kept is not None
        ]
        self._retirement = max(
            retirements, key=lambda each: (self.owners.index(each.body.signer), each.digest), default=None
        )
        self._in_power = self.owners[
            self.owners.index(self._retirement.body.signer) if self._retirement else 0 :
        ]
        signed = [each for each in statements if self._is_owners(each)]

        dismissals = _of_kind(signed, Dismissal)
        self.dismissals = [each for each in dismissals if each.kept is not None]
        self.dismissed = {each.body.member for each in self.dismissals}
        self._ended_invitations = {each.body.invitation for each in self.dismissals} - {b""}
        self.kept = inherited_kept.union(*(each.kept or () for each in self.dismissals))
        # Dismissals that are known only by their briefs.
        briefs = {each.body.member: each for each in dismissals}
        self.briefs = [each for member, each in briefs.items() if member not in self.dismissed]

        # All that holds, in the order in which it was seen.
        self.statements = self._holding(statements)
        self.inheritances = _of_kind(self.statements, Inheritance)
        # The owner has not yet signed who the admins of an old overlay are.
        self.is_provisional = inherited is not None and not (self.inheritances or self._retirement)
        wills = (
            [inherited] if inherited and self.is_provisional else [each.body for each in self.inheritances]
        )
        heirs = {id_of(heir.key): heir for will in wills for heir in will.admins}
        self.heirs: dict[NodeId, Heir] = {each: heirs[each] for each in heirs if each not in self.dismissed}
        appointed = [each.body.id for each in _of_kind(self.statements, Certificate) if each.body.admin]
        self.admins = {*appointed, *self.heirs}

    @property
    def owner(self) -> Key:
        return self.owners[-1]

    @property
    def awaits_a_list(self) -> bool:
        """The owner has voided something, and this node does not yet know what."""
        return bool(self.briefs) or len(self._in_power) > 1

    def holds(self, statement: Signed[Any]) -> bool:
        """Whether its signer had the right, and nothing has voided it since."""
        body = statement.body
        if body.overlay != self._overlay or (isinstance(body, Certificate) and body.id in self.dismissed):
            return False
        if isinstance(body, Removal) and body.renews:
            original, remover = body.renews
            if remover in self.dismissed and original not in self.kept:
                return False
        if statement.owner is None:
            return id_of(body.signer) in self.admins or statement.digest in self.kept
        if not self._is_owners(statement):
            return False
        if isinstance(body, Certificate) and body.admin and body.invitation in self._ended_invitations:
            return False
        return body.by_owner or id_of(body.signer) not in self.dismissed or statement.digest in self.kept

    def _passes_on(self, hand_over: Signed[HandOver]) -> bool:
        return hand_over.body.signer == self.owner and hand_over.body.to not in self.owners

    def _is_owners(self, statement: Signed[Any]) -> bool:
        if statement.owner in self._in_power:
            return True
        return self._retirement is not None and statement.digest in (self._retirement.kept or ())

    def _holding(self, statements: Iterable[Signed[Any]]) -> list[Signed[Any]]:
        holding: dict[bytes, Signed[Any]] = {}
        uses = Counter[bytes]()
        for each in statements:
            if each.digest in holding:
                continue
            if isinstance(each.body, HandOver | Retirement):
                holds = each is self._retirement or each in self.hand_overs
            else:
                holds = self.holds(each) and not (isinstance(each.body, Voiding) and each.kept is None)
            if holds and not each.body.by_owner:
                uses[each.body.invitation] += 1
                holds = uses[each.body.invitation] <= MAX_ADMINS_BY_ONE_INVITATION
            if holds:
                holding[each.digest] = each
        return list(holding.values())


def _of_kind(statements: Iterable[Signed[Any]], kind: type) -> list[Signed[Any]]:
    return [each for each in statements if isinstance(each.body, kind)]
