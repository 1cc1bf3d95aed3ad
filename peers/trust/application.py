"""A newcomer's request for a certificate."""

from attrs import field, frozen

from peers.identity import id_of
from peers.record import MAX_CERTIFICATE_BYTES, check_name
from peers.trust.first_format import open_statement
from peers.trust.statements import Offer, Signed, give_consent, has_consent
from peers.wire.codec import Key, MalformedError, NodeId, pack, unpack

MAX_APPLICATION_BYTES = MAX_CERTIFICATE_BYTES + 256


@frozen
class _Wish:
    offer: bytes
    key: Key
    name: str = field(converter=check_name)
    consent: bytes


@frozen
class Application:
    offer: Signed[Offer] = field(eq=False)
    key: Key
    name: str
    consent: bytes = field(repr=False)
    raw: bytes = field(repr=False)

    @property
    def id(self) -> NodeId:
        return id_of(self.key)

    @classmethod
    def sign(cls, offer: bytes, one_time_seed: Key, key: Key, name: str) -> "Application":
        return cls.open(pack(_Wish(offer, key, name, give_consent(one_time_seed, key, name))))

    @classmethod
    def open(cls, raw: bytes) -> "Application":
        """Parses outside bytes."""
        if len(raw) > MAX_APPLICATION_BYTES:
            raise MalformedError("the application is too long")
        wish = unpack(raw, _Wish)
        offer = open_statement(wish.offer)
        if not (isinstance(offer.body, Offer) and has_consent(offer.body, wish.key, wish.name, wish.consent)):
            raise MalformedError("the application does not match its invitation")
        return cls(offer, wish.key, wish.name, wish.consent, raw)
