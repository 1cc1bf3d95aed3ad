"""What must hold for any input to each parser, with valid inputs to start from.

A check returns if the input was accepted. It may raise only its target's `refusal`.
"""

import base64
import hashlib
from collections.abc import Callable
from contextlib import suppress
from random import Random

import attrs
import msgpack
from attrs import frozen

from overlay_agent.system.toml_table import parse_toml
from overlay_agent.system.user_files import decode_text
from peers import handshake, stun
from peers.address_text import parse_address
from peers.durations import MAX_SECONDS, parse_duration
from peers.fragments import Reassembly, split
from peers.identity import Identity
from peers.mismatch import Mismatch, open_mismatch, seal_mismatch
from peers.packets import DATA_HEADER, MAX_FRAME_BYTES, TAG_BYTES
from peers.port_mapping import errors as mapping_errors
from peers.port_mapping import nat_pmp, pcp, upnp
from peers.record import Claims, Record
from peers.session import Session
from peers.tcp_framing import LENGTH_BYTES, MAX_PACKET_BYTES, Deframer, frame
from peers.ticket import HostName, Invitation, Secret, Seed, Ticket
from peers.trust.application import Application
from peers.trust.denial import Denial
from peers.trust.first_format import open_statement, prefixed
from peers.trust.ledger import Ledger
from peers.trust.owner_key import OwnerKey
from peers.trust.statements import (
    SIGNATURE_BYTES,
    Certificate,
    Dismissal,
    HandOver,
    Heir,
    Inheritance,
    Offer,
    Removal,
    Retirement,
    Term,
    TermsEnded,
    sign,
)
from peers.wire import codec
from planner.address import Address
from planner.errors import InputError
from tests.fuzz import wire_examples

HERE, THERE = Address("192.0.2.1", 4000), Address("2001:db8::1", 3478)
ALICE, BOB = Identity(bytes(32)), Identity(bytes(range(32)))
SECRET = Secret(b"overlay", 1, bytes(32))
RECORD = Record.sign(ALICE, Claims(key=ALICE.key, dh=ALICE.dh, name="alice", seq=1, udp=(HERE, THERE)))
HELLO = handshake.Hello(RECORD.signed, 7, HERE)
TICKET = Ticket(SECRET, (Seed(RECORD.contact, (HostName("example.org", 1),)),))


@frozen
class Target:
    check: Callable[[bytes], None]
    refusal: type[Exception] | tuple[()]
    seeds: list[bytes]

    def feed(self, data):
        with suppress(self.refusal):
            self.check(data)


TARGETS: dict[str, Target] = {}


def target(refusal, *seeds):
    def register(check):
        TARGETS[check.__name__] = Target(check, refusal, list(seeds))

    return register


def survives(value, encode, decode):
    """What was accepted can be written and read again, unchanged."""
    try:
        again = decode(encode(value))
    except ValueError as error:
        raise AssertionError(f"{value!r} was accepted, but does not survive") from error
    assert again == value


def text_of(data):
    """As Python reads the command line and the environment."""
    return data.decode(errors="surrogateescape")


@target(
    stun.StunError,
    stun.encode(stun.StunMessage(transaction=bytes(12), username="user"), b"key", fingerprint=True),
    stun.encode(stun.StunMessage(transaction=bytes(12), xor_mapped_address=THERE, other_address=HERE)),
    stun.encode(
        stun.StunMessage(transaction=bytes(16), mapped_address=HERE, error_code=420, error_reason="no")
    ),
)
def stun_message(data):
    # Most mutations spoil the length, and would test nothing else.
    for candidate in data[:2] + (max(len(data) - 20, 0) % 2**16).to_bytes(2) + data[4:], data:
        message = stun.decode(candidate)
        assert stun.is_stun(candidate) and stun.message_length(candidate) == len(candidate)
        assert not stun.check_integrity(candidate, b"a key that signed nothing")
        assert stun.decode(stun.encode(message)).mapped == message.mapped


@target(codec.MalformedError, *(wire_examples.valid_message(tag, Random(1)) for tag in wire_examples.CLASSES))
def wire_message(data):
    survives(codec.decode(data), codec.encode, codec.decode)


@target(codec.MalformedError, RECORD.signed)
def record(data):
    assert Record.open(data) == RECORD, "a forged record was accepted"


INITIATION = handshake.Initiation(ALICE, SECRET, BOB.dh, 1, HELLO).packet


@target(codec.MalformedError, INITIATION)
def initiation(data):
    if handshake.secret_of(data, [SECRET]):
        assert data == INITIATION, "a stranger's initiation was accepted"
    # A member can put the right MAC on anything.
    packet = data[:-TAG_BYTES] + handshake._mac(SECRET, data[:-TAG_BYTES])
    if handshake.secret_of(packet, [SECRET]):
        assert handshake.Responder(BOB, SECRET, packet).answer(2, HELLO)[1].hello == HELLO


SEALED = Session(1, 2, bytes(32), bytes(32), 1).seal(b"frame")


@target((), SEALED)
def sealed_packet(data):
    if len(data) >= DATA_HEADER.size:
        session = Session(2, 1, bytes(32), bytes(32), 1)
        first = session.open(data)
        assert first == (b"frame" if data == SEALED else None)
        assert session.open(SEALED) == (None if first else b"frame"), (
            "a replay passed, or a forgery had effect"
        )


@target(codec.MalformedError, b"".join(map(frame, split(bytes(range(100)), 50))))
def fragments(data):
    reassembly = Reassembly()
    for now, piece in enumerate(Deframer().feed(data)):
        if (whole := reassembly.add(b"sender", piece, now)) is not None:
            assert len(whole) <= MAX_FRAME_BYTES and hashlib.sha256(whole).digest()[:8] == piece[1:9]


@target(InputError, TICKET.encode().encode(), f' "{TICKET.encode().upper()}"\r\n'.encode())
def ticket_text(data):
    assert Ticket.parse(text_of(data)) == TICKET, "an altered ticket was accepted"


@target(InputError, codec.pack(TICKET))
def ticket_body(data):
    text = "oa1" + base64.b32encode(data + hashlib.sha256(data).digest()[:4]).decode().rstrip("=")
    survives(Ticket.parse(text), Ticket.encode, Ticket.parse)


@target((), b"\x03" + frame(b"") + frame(b"packet") + b"\0\x09half")
def tcp_framing(data):
    step, stream = max(data[:1] + b"\1"), data[1:]
    deframer = Deframer()
    packets = [
        packet for at in range(0, len(stream), step) for packet in deframer.feed(stream[at : at + step])
    ]
    assert packets == list(Deframer().feed(stream)), "the packets depend on how the stream was cut"
    used = b"".join(map(frame, packets))
    rest = stream.removeprefix(used)
    assert stream.startswith(used)
    assert len(rest) < LENGTH_BYTES + min(int.from_bytes(rest[:LENGTH_BYTES]), MAX_PACKET_BYTES)


@target(
    mapping_errors.MalformedReplyError,
    pcp.encode_response(
        pcp.PcpResponse(result=0, nonce=bytes(12), internal_port=1, external=HERE, lifetime_s=60, epoch_s=5)
    ),
)
def pcp_response(data):
    pcp.refuses_version(data)
    survives(pcp.decode_response(data), pcp.encode_response, pcp.decode_response)


@target(
    mapping_errors.MalformedReplyError,
    nat_pmp.encode_response(nat_pmp.AddressResponse(result=0, epoch_s=5, ip=HERE.ip)),
    nat_pmp.encode_response(
        nat_pmp.PmpResponse(result=0, epoch_s=5, internal_port=1, external_port=2, lifetime_s=60)
    ),
)
def nat_pmp_response(data):
    survives(nat_pmp.decode_response(data), nat_pmp.encode_response, nat_pmp.decode_response)


def stays_on_the_gateway(url):
    assert url.server.ip == HERE.ip and 0 < url.server.port < 2**16
    assert url.path.isascii() and url.path.isprintable() and " " not in url.path


@target(
    mapping_errors.MalformedReplyError, b"HTTP/1.1 200 OK\r\nLOCATION: http://192.0.2.1:5000/d.xml?a\r\n\r\n"
)
def upnp_search_reply(data):
    stays_on_the_gateway(upnp.decode_search_reply(data, HERE.ip))


@target(
    mapping_errors.MalformedReplyError,
    b"<root><URLBase>http://192.0.2.1:1/</URLBase><service><controlURL>/ctl</controlURL><serviceType>"
    b"urn:schemas-upnp-org:service:WANIPConnection:1</serviceType></service></root>",
    upnp.encode_call("urn:service", "AddPortMappingResponse", {"errorCode": 718}),
)
def upnp_xml(data):
    assert sum(map(len, upnp.decode_values(data).values())) <= len(data)
    for service in upnp.decode_description(data, upnp.Url(HERE, "/d.xml")):
        stays_on_the_gateway(service.control)


@target(InputError, b"stuns:example.org:1?transport=tcp", b"[2001:db8::1]:80", b"192.0.2.1", b":80")
def address(data):
    survives(str(parse_address(text_of(data), 9)), str, lambda text: str(parse_address(text)))


BY_OWNER = {"overlay": SECRET.overlay, "signer": ALICE.key, "by_owner": True}
BY_ADMIN = {"overlay": SECRET.overlay, "signer": BOB.key}
ADMIN = sign(ALICE, Certificate(**BY_OWNER, key=BOB.key, name="bob", admin=True))
OFFER = sign(BOB, Offer(**BY_ADMIN, key=ALICE.key, time=1, expires=9, name="zoë", groups=("ops",)))
STATEMENTS = (
    ADMIN,
    OFFER,
    sign(BOB, Certificate(**BY_ADMIN, key=ALICE.key, name="alice", expires=9, replaces=(ADMIN.digest,))),
    sign(BOB, Removal(**BY_ADMIN, member=ALICE.id, lapses=Term(BOB.key, 0, 9))),
    sign(BOB, TermsEnded(**BY_ADMIN, marks=((1, 9),))),
    sign(ALICE, Dismissal(**BY_OWNER, member=BOB.id)),
    sign(ALICE, HandOver(**BY_OWNER, to=BOB.key)),
    sign(ALICE, Retirement(**BY_OWNER)),
    sign(ALICE, Inheritance(**BY_OWNER, owner=ALICE.key, admins=(Heir(BOB.key, "bob"),))),
)


@target((), *(each.raw[:1] + each.raw[3 + SIGNATURE_BYTES :] for each in STATEMENTS))
def statement(data):
    # The owner key and an admin can sign anything.
    for signer in (ALICE, BOB):
        signature = signer.sign(b"overlay-agent statement 2", data)
        with suppress(codec.MalformedError):
            signed = open_statement(data[:1] + signature + (len(data[1:]) & 0xFFFF).to_bytes(2) + data[1:])
            assert signed.body.signer == signer.key
            ledger = Ledger(SECRET.overlay, ALICE.key)
            ledger.add([ADMIN, STATEMENTS[2], signed])
            assert ledger.denial(ALICE.id, "alice", 0) in (None, *Denial)
            assert signed.owner or BOB.id in ledger.charter.admins


_OLD = msgpack.packb(
    {"overlay": SECRET.overlay, "time": 1, "founder": BOB.key, "key": ALICE.key, "name": "a"}
)


@target(codec.MalformedError, _OLD)
def first_format_statement(data):
    signed = open_statement(prefixed(BOB.sign(b"overlay-agent certificate 1", data) + data))
    assert not (signed.body.admin or signed.owner)


@target(codec.MalformedError, Application.sign(OFFER.raw, bytes(32), BOB.key, "zoë").raw)
def application(data):
    assert Application.open(data).name == "zoë"


@target(InputError, OwnerKey(bytes(32)).encode().encode())
def owner_key(data):
    survives(OwnerKey.parse(text_of(data), "f"), OwnerKey.encode, lambda text: OwnerKey.parse(text, "f"))


@target(InputError, codec.pack(attrs.evolve(TICKET, invitation=Invitation(OFFER.raw, bytes(32), BOB.key))))
def invitation(data):
    text = "oa3" + base64.b32encode(data + hashlib.sha256(data).digest()[:4]).decode().rstrip("=")
    survives(Ticket.parse(text), Ticket.encode, Ticket.parse)


@target(codec.MalformedError, seal_mismatch(SECRET, bytes(12), Mismatch(3, 7, RECORD.contact)))
def mismatch(data):
    assert open_mismatch(data, [SECRET]).contact.id == ALICE.id


@target(InputError, b"90", b"1h 30.5min")
def duration(data):
    assert 0 <= parse_duration(text_of(data)) <= MAX_SECONDS


@target(InputError, b'a = 1\n[t]\n"b c" = [True, 1.5]\n[[u]]\nd.e = "10m"', 'a = "x"'.encode("utf-16"))
def toml_file(data):
    table = parse_toml(decode_text(data, "file"), "file")
    for key in table.data:
        for kind in (bool, int, float, str, tuple[int, ...], dict[str, float]):
            try:
                table.get(key, kind)
            except InputError as error:
                assert str(error).startswith("file")
