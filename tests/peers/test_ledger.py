"""The rules of a closed overlay, on statements alone."""

from random import Random

import pytest

from peers.identity import Identity
from peers.trust import ledger as ledger_module
from peers.trust.denial import Denial
from peers.trust.first_format import open_statement
from peers.trust.ledger import Ledger
from peers.trust.statements import (
    Certificate,
    Dismissal,
    HandOver,
    Offer,
    Removal,
    Retirement,
    Term,
    TermsEnded,
    give_consent,
    sign,
)
from peers.wire.codec import MalformedError

OWNER, HEIR, HUB, SECOND, ALICE, BOB, ONE_TIME = (Identity(bytes([n]) * 32) for n in range(7))
OVERLAY = b"overlay"


def by(signer, kind, kept=(), **fields):
    by_owner = fields.pop("by_owner", signer in (OWNER, HEIR))
    return sign(signer, kind(overlay=OVERLAY, signer=signer.key, by_owner=by_owner, **fields), kept)


def certify(signer, member, name="alice", **fields):
    return by(signer, Certificate, key=member.key, name=name, named=True, **fields)


ADMINS = [certify(OWNER, HUB, "hub", admin=True), certify(OWNER, SECOND, "second", admin=True)]


def ledger_of(*statements):
    ledger = Ledger(OVERLAY, OWNER.key)
    ledger.add([*ADMINS, *statements])
    return ledger


def invited_admin(host=ALICE, consenting=b"\6" * 32, **changes):
    offer = by(OWNER, Offer, key=ONE_TIME.key, host=ALICE.key, time=0, expires=9, admin=True, name="bob")
    consent = give_consent(consenting, BOB.key, "bob")
    proof = {"offer": offer.raw, "consent": consent, "invitation": offer.body.tag}
    return certify(host, BOB, "bob", admin=True, **proof | changes)


def test_an_invited_admin_takes_the_owner_the_invitation_and_its_host():
    assert BOB.id in ledger_of(invited_admin()).charter.admins
    for changes in ({"host": HUB}, {"consenting": bytes(32)}, {"groups": ("ops",)}, {"offer": b""}):
        with pytest.raises(MalformedError):
            invited_admin(**changes)


def test_an_admin_cannot_sign_as_the_owner():
    claims = [
        certify(HUB, BOB, admin=True, by_owner=True),
        by(HUB, Dismissal, member=SECOND.id, by_owner=True),
        by(HUB, HandOver, to=HUB.key, by_owner=True),
    ]
    assert ledger_of(*claims).sums == ledger_of().sums
    with pytest.raises(MalformedError, match="only the owner"):
        by(HUB, Dismissal, member=SECOND.id)


def test_a_dismissal_voids_all_but_its_list_and_the_list_hides_no_admin():
    kept, lost = certify(HUB, ALICE), certify(HUB, BOB, "bob")
    dismissal = by(OWNER, Dismissal, [kept.digest, ADMINS[0].digest], member=HUB.id)
    ledger = ledger_of(kept, lost, dismissal, by(HUB, Removal, member=ALICE.id))
    assert [
        ledger.denial(each.id, name, 0) for each, name in ((ALICE, "alice"), (BOB, "bob"), (HUB, "hub"))
    ] == [
        None,
        Denial.NOT_A_MEMBER,
        Denial.REMOVED,
    ]
    assert ledger.charter.admins == {SECOND.id}


def test_a_brief_voids_nothing_and_a_wrong_list_is_refused():
    dismissal = by(OWNER, Dismissal, [bytes(16)], member=HUB.id)
    ledger = ledger_of(open_statement(dismissal.brief))
    assert ledger.charter.awaits_a_list and HUB.id in ledger.charter.admins
    with pytest.raises(MalformedError, match="list"):
        open_statement(dismissal.brief + b"\1" * 16)
    ledger.add([dismissal])
    assert not ledger.charter.awaits_a_list and ledger.is_removed(HUB.id)


def test_the_first_hand_over_holds_and_the_new_key_undoes_what_the_old_one_did_since():
    ledger = ledger_of(by(OWNER, HandOver, to=HEIR.key), by(OWNER, Dismissal, member=HUB.id))
    ledger.add([by(OWNER, HandOver, to=BOB.key)])
    assert ledger.charter.owner == HEIR.key and ledger.is_removed(HUB.id)
    ledger.add([by(HEIR, Retirement, [each.digest for each in ADMINS]), *ADMINS])
    assert ledger.charter.admins == {HUB.id, SECOND.id}
    assert not ledger.add([by(OWNER, Retirement), certify(OWNER, BOB, admin=True)])


def test_a_fork_leaves_what_both_grant_until_one_replaces_both():
    first = certify(HUB, ALICE, serial=1, groups=("a", "b", "c"))
    one = certify(HUB, ALICE, serial=2, groups=("a", "b"), replaces=(first.digest,))
    other = certify(SECOND, ALICE, serial=1, groups=("b", "c"), guest=True, replaces=(first.digest,))
    standing = (ledger := ledger_of(first, one, other)).standing(ALICE.id, 0)
    assert (standing.groups, standing.guest) == (("b",), True)
    ledger.add([certify(SECOND, ALICE, serial=2, groups=("d",), replaces=(one.digest, other.digest)), first])
    assert ledger.standing(ALICE.id, 0).groups == ("d",)


def test_a_signed_end_drops_a_term_and_its_removal_but_no_term_that_is_given_later():
    temp = certify(HUB, ALICE, serial=1, expires=100)
    removal = by(HUB, Removal, serial=2, member=ALICE.id, lapses=Term(HUB.key, 1, 100))
    others = certify(SECOND, BOB, "bob", serial=1, expires=100)
    ledger = ledger_of(temp, removal, others, by(HUB, TermsEnded, serial=3, marks=((3, 2**64 - 1),)))
    assert not ledger.add([temp, removal]) and ledger.denial(ALICE.id, "alice", 0) is Denial.NOT_A_MEMBER
    ledger.add([certify(HUB, ALICE, serial=4, expires=100)])
    assert [ledger.denial(ALICE.id, "alice", now) for now in (99, 100)] == [None, Denial.EXPIRED]
    assert ledger.denial(BOB.id, "bob", 99) is None


def test_an_ended_certificate_still_holds_down_another_admins():
    first = certify(HUB, ALICE, groups=("ops",), expires=100)
    second = certify(SECOND, ALICE, expires=100, replaces=(first.digest,), lasting=True)
    ledger = ledger_of(first, second, by(SECOND, TermsEnded, marks=((1, 100),)))
    assert ledger.denial(ALICE.id, "alice", 0) is Denial.EXPIRED


def test_one_admin_cannot_fill_the_ledger_for_the_others(monkeypatch):
    monkeypatch.setattr(ledger_module, "MAX_BY_ONE_SIGNER", 20)
    ledger = ledger_of(*(by(HUB, Removal, member=number.to_bytes(16)) for number in range(1, 50)))
    assert len(list(ledger)) == len(ADMINS) + 20
    assert ledger.add([by(SECOND, Removal, member=BOB.id)]) and ledger.add(
        [by(OWNER, Dismissal, member=HUB.id)]
    )


@pytest.mark.parametrize("seed", range(60))
def test_nodes_that_have_exchanged_their_statements_agree(seed):
    rng, statements = Random(seed), [*ADMINS]
    for serial in range(rng.randint(5, 25)):
        signer, member = rng.choice((HUB, SECOND, BOB)), rng.choice((ALICE, BOB, HUB))
        earlier = tuple(each.digest for each in statements if rng.random() < 0.5)[:12]
        groups, expires = rng.sample("abc", rng.randint(0, 3)), rng.choice((None, 5, 50))
        statements += rng.choices(
            [
                certify(signer, member, serial=serial // 2, groups=groups, expires=expires, replaces=earlier),
                by(signer, Removal, member=member.id),
                by(signer, TermsEnded, serial=serial, marks=((serial, 5),)),
                by(OWNER, Dismissal, earlier, member=signer.id),
                invited_admin(),
            ],
            weights=(12, 1, 1, 1, 1),
        )
    ledgers = [Ledger(OVERLAY, OWNER.key) for _ in range(3)]
    for ledger in ledgers:
        for each in rng.sample(statements, len(statements)):
            ledger.add([each])
    for _ in range(3):
        for one in ledgers:
            for other in ledgers:
                one.add(list(other))
    assert len({each.sums for each in ledgers}) == 1
    assert len({frozenset(each.members(10)) for each in ledgers}) == 1
