"""Messages about who is a member."""

from attrs import field, frozen
from attrs.validators import and_, deep_iterable, ge, max_len, min_len

from peers.trust.denial import Denial
from peers.trust.shelf import BUCKETS, ShelfName
from peers.wire.codec import Key, NodeId, wire
from peers.wire.overlay import Keyed

MAX_SIGHTINGS = 200
MAX_LISTED = 200
MAX_PROOFS = 64


@frozen
class Summary:
    """Of a ledger: the sum of each shelf, and how many statements its roll holds."""

    sums: tuple[int, ...] = field(validator=and_(min_len(len(ShelfName)), max_len(len(ShelfName))))
    roll: int = 0


@wire("compare")
@frozen
class Compare:
    """Take these statements, which are news to me. How does your ledger then differ from mine?"""

    summary: Summary
    news: tuple[bytes, ...] = field(default=(), validator=max_len(MAX_PROOFS))
    # Compare the rolls too, even if the two of us would not keep them alike.
    whole: bool = False


@wire("compared")
@frozen
class Compared:
    summary: Summary
    # For each shelf, the sum of each bucket. Empty where there is nothing to fetch.
    buckets: tuple[tuple[int, ...], ...] = field(
        default=(), validator=deep_iterable(max_len(BUCKETS), max_len(len(ShelfName)))
    )


@wire("list")
@frozen
class ListShelf:
    shelf: ShelfName
    buckets: tuple[int, ...] = field(validator=max_len(BUCKETS))
    # The last digest of the reply before.
    after: bytes = b""


@wire("listed")
@frozen
class Listed:
    """Each statement's digest and size, in the order of the digests. A full page is not the last."""

    statements: tuple[tuple[NodeId, int], ...] = field(default=(), validator=max_len(MAX_LISTED))


@wire("fetch")
@frozen
class Fetch:
    """A piece of these statements, laid end to end."""

    digests: tuple[NodeId, ...] = field(validator=max_len(MAX_LISTED))
    offset: int = field(default=0, validator=ge(0))


@wire("fetched")
@frozen
class Fetched:
    data: bytes = b""


@wire("confirm")
@frozen
class Confirm:
    """Answer once these statements are on your disk."""

    digests: tuple[NodeId, ...] = field(validator=max_len(MAX_PROOFS))


@wire("ask-root")
@frozen
class AskRoot:
    pass


@wire("root")
@frozen
class Root:
    """The overlay's first owner key, and the statements that lead from it to this admin."""

    key: Key
    proofs: tuple[bytes, ...] = field(default=(), validator=max_len(MAX_PROOFS))


@wire("enrol")
@frozen
class Enrol:
    """To the node that made an invitation, from the member that the newcomer reached."""

    application: bytes


@wire("enrolled")
@frozen
class Enrolled:
    # The certificate comes last, after any proofs that the invitation did not hold.
    statements: tuple[bytes, ...] = field(default=(), validator=max_len(MAX_PROOFS))
    denial: Denial | None = None


@wire("roll")
@frozen
class RollCall(Keyed):
    """To the supernode `key`: whom have you a session with, and whom did you have one with?"""

    skip: int = field(default=0, validator=ge(0))


@frozen
class Sighting:
    id: NodeId
    name: str = field(validator=max_len(63))
    supernode: bool
    # None while the path to it answers.
    ago_s: int | None = None


@wire("rolled")
@frozen
class Roll:
    # Another than was asked answers if that one is gone.
    supernode: NodeId
    sightings: tuple[Sighting, ...] = field(default=(), validator=max_len(MAX_SIGHTINGS))


@wire("about")
@frozen
class About:
    pass


@wire("described")
@frozen
class Described:
    version: str = field(validator=max_len(32))
    nat: str = field(validator=max_len(32))
