"""Routing tables, the contact book and the relay's fair share."""

import math
from collections import Counter
from random import Random

import pytest

from peers.contact_book import MAX_CONTACTS, ContactBook
from peers.fair_share import FairShare
from peers.record import Contact
from peers.routing import BUCKET_SIZE, nearest, nearest_first, table_for
from planner.address import Address


@pytest.mark.parametrize("size", [3, 40, 400])
def test_greedy_routing_reaches_the_nearest_with_logarithmic_state_and_hops(size):
    rng = Random(size)
    ids = [rng.randbytes(16) for _ in range(size)]
    tables = {each: table_for(each, ids) for each in ids}
    bound = math.log2(size) + 2
    assert max(map(len, tables.values())) <= BUCKET_SIZE * bound
    for _ in range(200):
        key, route = rng.randbytes(16), [rng.choice(ids)]
        while (step := nearest(key, [route[-1], *tables[route[-1]]])[0]) != route[-1]:
            route.append(step)
        assert route[-1] == nearest(key, ids)[0]
        assert len(route) <= bound


def contact(number, port=1):
    return Contact(number.to_bytes(16), bytes(32), (Address("192.0.2.1", port),))


def test_hearsay_neither_overrides_nor_crowds_out_those_we_met():
    book = ContactBook(bytes(16))
    book.met(contact(1))
    book.hear_of(contact(1, port=2))
    for number in range(2, 1000):
        book.hear_of(contact(number))
    assert len(book) == MAX_CONTACTS
    assert contact(1) in book.ready(0)


def test_a_failed_contact_rests_unless_it_has_moved():
    book = ContactBook(bytes(16))
    book.met(contact(1))
    book.failed(contact(1).id, 0)
    book.hear_of(contact(1))
    assert (book.ready(1), book.ready(3)) == ([], [contact(1)])
    book.hear_of(contact(1, port=2))
    assert book.ready(1) == [contact(1, port=2)]


def relayed(offered, cap=1_000_000, seconds=5):
    """Offered: packets of 1,000 bytes each 10 ms, by sender. Returns bytes a second."""
    share, got = FairShare(cap), Counter()
    for tick in range(100 * seconds):
        for sender, packets in offered.items():
            got[sender] += sum(1000 for _ in range(packets) if share.admit(sender, 1000, tick / 100))
    return {sender: total / seconds for sender, total in got.items()}


def test_one_sender_may_use_the_whole_cap_and_no_more():
    assert relayed({b"a": 50})[b"a"] == pytest.approx(1_000_000, rel=0.03)


def test_heavy_senders_share_what_a_light_one_leaves():
    got = relayed({b"flood": 200, b"heavy": 10, b"light": 1})
    assert got[b"light"] == 100_000
    assert got[b"heavy"] > 0.3 * 1_000_000
    assert sum(got.values()) == pytest.approx(1_000_000, rel=0.03)


@pytest.mark.parametrize("size", [0, 1, 7, 300])
@pytest.mark.parametrize("bits", [9, 128])
def test_the_search_by_prefix_gives_the_order_of_distance(size, bits):
    rng = Random(size)
    numbers = sorted({rng.getrandbits(bits) for _ in range(size)})
    for point in [*numbers[:20], *(rng.getrandbits(128) for _ in range(20))]:
        assert list(nearest_first(point, numbers)) == sorted(numbers, key=point.__xor__)
