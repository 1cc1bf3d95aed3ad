"""Why a closed overlay turns a node away."""

from enum import StrEnum


class Denial(StrEnum):
    NOT_A_MEMBER = "not-a-member"
    REMOVED = "removed"
    EXPIRED = "expired"
    WRONG_NAME = "wrong-name"
    GUEST_SUPERNODE = "guest-supernode"
    INVITATION_VOID = "invitation-void"
    INVITATION_LATE = "invitation-late"
    INVITATION_USED = "invitation-used"
    INVITATION_WITHDRAWN = "invitation-withdrawn"
    INVITATION_MISDATED = "invitation-misdated"
    NAME_TAKEN = "name-taken"
    ADMIN_AWAY = "admin-away"
    ADMIN_CATCHING_UP = "admin-catching-up"

    @property
    def sentence(self) -> str:
        """For the node that was turned away."""
        return _SENTENCES[self]

    @property
    def is_final(self) -> bool:
        """Asking again with the same invitation would not help."""
        return self is Denial.NAME_TAKEN or self.startswith("invitation-")


_ASK = "Ask an admin for a new invitation."
_SENTENCES = {
    Denial.NOT_A_MEMBER: "The overlay is closed, and this node has no certificate that holds. " + _ASK,
    Denial.REMOVED: "An admin has removed this node from the overlay. To come back it needs an empty state "
    "folder and a new invitation.",
    Denial.EXPIRED: "This node's membership has expired, or another member's clock is ahead. " + _ASK,
    Denial.WRONG_NAME: "This node's certificate is for another name. Start it with that name.",
    Denial.GUEST_SUPERNODE: "This node is a guest, and a guest cannot be a supernode.",
    Denial.INVITATION_VOID: "The invitation was made by an admin or an owner key that is no longer one. "
    + _ASK,
    Denial.INVITATION_LATE: "The invitation has expired. " + _ASK,
    Denial.INVITATION_USED: "The invitation has already been used by another node. " + _ASK,
    Denial.INVITATION_WITHDRAWN: "The invitation has been withdrawn, or has ended in another way. " + _ASK,
    Denial.INVITATION_MISDATED: "The invitation is dated in the future: the clock of the admin that made it "
    "was wrong then, or is now. " + _ASK,
    Denial.NAME_TAKEN: "Another member has this node's name. Choose another with --name, or ask an admin to "
    "remove that member.",
    Denial.ADMIN_AWAY: "The admin that made the invitation cannot be reached. This node keeps asking, "
    "and joins once that admin is online.",
    Denial.ADMIN_CATCHING_UP: "The admin that made the invitation has just started, and first hears from the "
    "members what it has missed. This node keeps asking, and joins within a minute.",
}
