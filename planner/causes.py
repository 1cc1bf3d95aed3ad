"""Why something is as it is, as a code, and how sure the node is. `why` gives these beside its sentences."""

from enum import StrEnum

from attrs import field, frozen
from attrs.validators import max_len


class Certainty(StrEnum):
    # The node saw it, or was told by the one who knows.
    MEASURED = "measured"
    LIKELY = "likely"
    # The evidence fits several causes alike.
    UNKNOWN = "unknown"


class Cause(StrEnum):
    PATH_OPEN = "path-open"

    # A pair is relayed.
    NOT_PUNCHED_YET = "not-punched-yet"
    NATS_OUT_OF_REACH = "nats-out-of-reach"
    UDP_BLOCKED = "udp-blocked"
    NO_HAIRPIN = "no-hairpin"
    NO_SHARED_ADDRESS = "no-shared-address"
    METHOD_OFF = "method-off"
    # Only in stored logs, whose rows have it as their obstacle too.
    OLD_VERSION = "old-version"
    UNWITNESSED = "unwitnessed"
    OVER_BUDGET = "over-budget"
    THROTTLED = "throttled"
    DATA_LOST = "data-lost"
    OTHER_END_CHOSE = "other-end-chose"

    # A node does not join, or does not reach a peer.
    NO_NETWORK = "no-network"
    HUB_DOWN = "hub-down"
    OTHER_VERSION = "other-version"
    SUPERNODE_FULL = "supernode-full"
    PARTITION = "partition"
    SLOW_LINE = "slow-line"
    PEER_GONE = "peer-gone"
    CLONED_KEY = "cloned-key"
    BLOCKED = "blocked"

    # The peer said no.
    REFUSED = "refused"
    INBOX_FULL = "inbox-full"
    STORAGE_FAILED = "storage-failed"


@frozen
class Diagnosis:
    # A `Cause`, or a member of an enum of the subject's own.
    cause: StrEnum
    certainty: Certainty
    # What else would look the same, the likeliest first.
    others: tuple[StrEnum, ...] = field(default=(), validator=max_len(2))
    # A sentence: what would tell them apart.
    settled_by: str | None = None
