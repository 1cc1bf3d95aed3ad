"""Signed records, tickets, and the strictness of the wire codec."""

import msgpack
import pytest
from attrs import evolve, frozen

from peers.identity import Identity
from peers.record import Claims, Contact, Record, check_name, name_key
from peers.record_store import MAX_MATCHES, RecordStore
from peers.ticket import HostName, Secret, Seed, Ticket
from peers.wire.codec import MalformedError, NodeId, UnknownMessageError, decode, pack, unpack
from planner.address import Address
from planner.errors import InputError
from planner.role import Role

ME = Identity(bytes(32))
CLAIMS = Claims(key=ME.key, dh=ME.dh, name="alice", seq=5, udp=(Address("2001:db8::1", 9),))
TICKET = Ticket(
    Secret(b"overlay!", 0, bytes(range(32))),
    (Seed(Contact(ME.id, ME.dh, (Address("192.0.2.1", 4000),)), (HostName("a.example", 4000),)),),
)


def test_a_record_opens_only_as_it_was_signed():
    record = Record.sign(ME, CLAIMS)
    assert Record.open(record.signed) == record
    with pytest.raises(MalformedError, match="signature"):
        Record.open(record.signed.replace(b"alice", b"malle"))


def test_claims_of_a_later_version_are_passed_on_whole():
    body = msgpack.packb(msgpack.unpackb(pack(CLAIMS)) | {"later": 1})
    signed = ME.sign(b"overlay-agent record 1", body) + body
    assert Record.open(signed).signed == signed


@pytest.mark.parametrize("name", ["", " a", "a:b", "a\x1b[2J", "a\nb", "\u202eevil", "x" * 64])
def test_bad_names_are_refused(name):
    with pytest.raises(InputError):
        check_name(name)


def test_names_match_across_case_and_composition():
    assert name_key("Zo\u00eb") == name_key("zoe\u0308") != name_key("zoe")


def test_the_store_keeps_the_newest_record_and_only_under_its_own_keys():
    store, old, new = RecordStore(), Record.sign(ME, CLAIMS), Record.sign(ME, evolve(CLAIMS, seq=6))
    assert store.put(ME.id, new, 10)
    assert store.put(ME.id, old, 20) is None
    assert store.put(name_key("bob"), new, 10) is None
    assert store.get(ME.id) == store.with_prefix(ME.id.hex()[:5]) == [new]


def test_later_takers_of_a_name_cannot_push_the_first_out():
    store = RecordStore()
    takers = [Identity(bytes([n]) * 32) for n in range(10)]
    for each in takers:
        store.put(name_key("alice"), Record.sign(each, evolve(CLAIMS, key=each.key)), 10)
    assert [record.id for record in store.get(name_key("alice"))] == [
        each.id for each in takers[:MAX_MATCHES]
    ]


@pytest.mark.parametrize(
    "pasted",
    [
        lambda t: t,
        str.upper,
        lambda t: f'\ufeff  "{t}"\r\n',
        lambda t: f"\u201c{t}\u201d.",
        lambda t: f"> {t[:70]}\n> {t[70:]}",
        lambda t: f"{t[:70]} \\\n  {t[70:]}",
    ],
)
def test_a_ticket_survives_pasting(pasted):
    assert Ticket.parse(pasted(TICKET.encode())) == TICKET


@pytest.mark.parametrize(
    ("spoil", "says"),
    [
        (lambda t: t[:-9], "cut short"),
        (lambda t: t[:40] + ("a" if t[40] != "a" else "b") + t[41:], "altered"),
        (lambda t: t[:40] + "\u00e9" + t[41:], "altered"),
        (lambda t: "192.0.2.1:4000", "not a ticket"),
        (lambda t: "oa4" + t[3:], "newer"),
        (lambda t: t * 100, "too long"),
    ],
)
def test_a_bad_ticket_says_why_without_showing_the_secret(spoil, says):
    with pytest.raises(InputError, match=says) as error:
        Ticket.parse(spoil(TICKET.encode()))
    assert TICKET.encode()[10:30] not in str(error.value)


@frozen
class Sample:
    count: int = 0
    words: tuple[str, ...] = ()
    role: Role = Role.CLIENT
    who: NodeId | None = None
    where: Address | None = None
    share: float = 0.0


def test_enums_and_addresses_come_back_as_themselves():
    back = unpack(pack(Sample(role=Role.SUPERNODE, where=Address("2001:DB8::0:1", 1))), Sample)
    assert back.role is Role.SUPERNODE
    assert back.where == Address("2001:db8::1", 1)


@pytest.mark.parametrize(
    "fields",
    [
        {"count": "7"},
        {"count": True},
        {"words": "abc"},
        {"words": [1]},
        {"role": "king"},
        {"who": b"short"},
        {"where": ["example.org", 1]},
        {"where": ["192.0.2.1", 65536]},
        {"share": float("nan")},
        [],
    ],
)
def test_nothing_is_coerced(fields):
    with pytest.raises(MalformedError):
        unpack(msgpack.packb(fields), Sample)


def test_a_message_of_a_later_version_is_told_from_rubbish():
    with pytest.raises(UnknownMessageError):
        decode(msgpack.packb(["from-the-future", {}]))
