"""What a node says about itself, signed, so that anyone may pass it on."""

import hashlib
import re
import unicodedata
from functools import cached_property
from weakref import WeakValueDictionary

from attrs import field, frozen
from attrs.validators import max_len

from peers.identity import Identity, id_of, verify
from peers.wire.codec import ID_BYTES, Key, MalformedError, NodeId, pack, unpack
from planner.address import Address
from planner.errors import InputError

MAX_NAME_BYTES = 63
MAX_ADDRESSES = 8
MAX_PRIVATE_ADDRESSES = 4
MAX_RECORD_BYTES = 1024
# On top of that. The largest is that of an invited admin with many groups.
MAX_CERTIFICATE_BYTES = 1500
# Shorter runs of hex digits are real names: words, default names, and the host names of containers.
_LIKE_AN_ID = re.compile(r"[0-9a-f]{16,32}")
_CONTEXT = b"overlay-agent record 1"
# One record comes by handshake, lookup and copy.
_opened: "WeakValueDictionary[bytes, Record]" = WeakValueDictionary()
_contacts: "WeakValueDictionary[NodeId, Contact]" = WeakValueDictionary()


def check_name(name: str) -> str:
    if not name or name != name.strip() or not name.isprintable() or ":" in name:
        raise InputError(f"The name {name!r} must be printable text with no colon and no space at its ends.")
    if len(name.encode()) > MAX_NAME_BYTES:
        raise InputError(f"The name {name[:20]!r}... is too long: use at most {MAX_NAME_BYTES} bytes.")
    return name


def name_key(name: str) -> NodeId:
    """Where a name is stored. Names that differ only in letter case or composition are one name."""
    return NodeId(hashlib.sha256(b"name\0" + _folded(name).encode(errors="replace")).digest()[:ID_BYTES])


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def default_name(node_id: NodeId) -> str:
    return node_id.hex()[:8]


def passes_for_an_id(name: str, own_id: NodeId) -> bool:
    """Whether people and commands would take the name for the id of another member."""
    folded = _folded(name)
    return bool(_LIKE_AN_ID.fullmatch(folded)) and not own_id.hex().startswith(folded)


@frozen
class Contact:
    """Enough to try a handshake. Unsigned: the handshake shows whether it was true."""

    id: NodeId
    dh: Key
    udp: tuple[Address, ...] = field(default=(), validator=max_len(MAX_ADDRESSES))
    tcp: tuple[Address, ...] = field(default=(), validator=max_len(MAX_ADDRESSES))
    private: tuple[Address, ...] = field(default=(), validator=max_len(MAX_PRIVATE_ADDRESSES))

    def shared(self) -> "Contact":
        """An equal one that is in use already, or itself. Many nodes of one process hear the same."""
        if (known := _contacts.get(self.id)) is not None and known == self:
            return known
        _contacts[self.id] = self
        return self


@frozen(kw_only=True)
class Claims:
    """The signed part of a record. Of two with one key, the higher `seq` holds."""

    key: Key
    dh: Key
    name: str = field(converter=check_name)
    seq: int
    supernode: bool = False
    homes: tuple[NodeId, ...] = field(default=(), validator=max_len(4))
    udp: tuple[Address, ...] = field(default=(), validator=max_len(MAX_ADDRESSES))
    tcp: tuple[Address, ...] = field(default=(), validator=max_len(MAX_ADDRESSES))
    # Where the node is on its LANs and VPNs. Only a probe tells whether another node shares one of them.
    private: tuple[Address, ...] = field(default=(), validator=max_len(MAX_PRIVATE_ADDRESSES))
    # In a closed overlay: what makes this key a member, under this name.
    certificate: bytes = field(default=b"", validator=max_len(MAX_CERTIFICATE_BYTES), repr=False)
    # The node keeps no state, so its key ends with this run, and it holds its name only until then.
    transient: bool = False
    # The last record of such a node: it has stopped, and gives its name up.
    ended: bool = False


@frozen(kw_only=True)
class Record(Claims):
    """Claims whose signature was checked. `udp` holds the advertised addresses."""

    id: NodeId
    # Passed on as they came, so that claims added by later versions survive.
    signed: bytes = field(repr=False)

    @classmethod
    def sign(cls, identity: Identity, claims: Claims) -> "Record":
        body = pack(claims)
        return cls._of(claims, identity.sign(_CONTEXT, body) + body)

    @staticmethod
    def open(signed: bytes) -> "Record":
        """Parses outside bytes. One that is still in use is not checked again."""
        if record := _opened.get(signed):
            return record
        if len(signed) > MAX_RECORD_BYTES + MAX_CERTIFICATE_BYTES:
            raise MalformedError("the record is too long")
        signature, body = signed[:64], signed[64:]
        claims = unpack(body, Claims)
        if len(signed) > MAX_RECORD_BYTES + len(claims.certificate):
            raise MalformedError("the record is too long")
        if not verify(claims.key, _CONTEXT, body, signature):
            raise MalformedError("the record's signature is wrong")
        record = _opened[signed] = Record._of(claims, signed)
        return record

    @classmethod
    def _of(cls, claims: Claims, signed: bytes) -> "Record":
        values = {each.name: getattr(claims, each.name) for each in Claims.__attrs_attrs__}
        node_id = id_of(claims.key)
        if passes_for_an_id(claims.name, node_id):
            values["name"] = default_name(node_id)
        return cls(id=node_id, signed=signed, **values)

    @cached_property
    def contact(self) -> Contact:
        return Contact(self.id, self.dh, self.udp, self.tcp, self.private).shared()

    @property
    def relays(self) -> tuple[NodeId, ...]:
        """The supernodes through which this node can be reached."""
        return (self.id,) if self.supernode else self.homes
