"""How far addresses reach, the order in which they are tried, and their form behind NAT64."""

from ipaddress import IPv6Network

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peers import nat64
from peers.candidates import dialling_order
from peers.mismatch import MISMATCH_BYTES, Mismatch, open_mismatch, seal_mismatch
from peers.record import Contact
from peers.ticket import Secret
from peers.wire.codec import MalformedError
from planner.address import Address
from planner.scope import Scope, scope_of


@pytest.mark.parametrize(
    ("ip", "scope"),
    [
        ("::ffff:10.0.0.1", Scope.UNUSABLE),
        ("::ffff:198.51.100.1", Scope.UNUSABLE),
        ("::ffff:127.0.0.1", Scope.UNUSABLE),
        ("64:ff9b::198.51.100.1", Scope.PUBLIC),
        ("64:ff9b::10.0.0.1", Scope.UNUSABLE),
        ("64:ff9b::127.0.0.1", Scope.UNUSABLE),
        ("64:ff9b:1::c633:6401", Scope.PUBLIC),
        ("192.0.0.2", Scope.PRIVATE),
        ("100.64.0.1", Scope.PRIVATE),
        ("192.0.2.1", Scope.PUBLIC),
    ],
)
def test_scopes(ip, scope):
    assert scope_of(ip) is scope


@pytest.mark.parametrize(
    ("prefix", "embedded"),
    [
        ("2001:db8::/32", "2001:db8:c000:221::"),
        ("2001:db8:100::/40", "2001:db8:1c0:2:21::"),
        ("2001:db8:122::/48", "2001:db8:122:c000:2:2100::"),
        ("2001:db8:122:300::/56", "2001:db8:122:3c0:0:221::"),
        ("2001:db8:122:344::/64", "2001:db8:122:344:c0:2:2100:0"),
        ("2001:db8:122:344::/96", "2001:db8:122:344::c000:221"),
    ],
)
def test_the_examples_of_rfc_6052(prefix, embedded):
    prefix = IPv6Network(prefix)
    assert nat64.embed(prefix, "192.0.2.33") == embedded
    assert nat64.extract(prefix, embedded) == "192.0.2.33"
    assert nat64.prefix_from(["192.0.0.170", nat64.embed(prefix, "192.0.0.171")]) == prefix


def test_a_resolver_without_dns64_gives_no_prefix():
    assert nat64.prefix_from(["192.0.0.170", "192.0.0.171", "2001:db8::1"]) is None


def test_the_widest_address_of_each_family_is_dialled_first():
    vpn, one, two, six = (Address(ip, 1) for ip in ("10.8.0.1", "192.0.2.1", "192.0.2.2", "2001:db8::1"))
    assert dialling_order([vpn, one, two, six]) == ([one, six], [two, vpn])
    assert dialling_order([vpn]) == ([vpn], [])


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.integers(0, MISMATCH_BYTES - 1), st.integers(1, 255))
def test_a_notice_of_a_mismatch_opens_only_whole_and_with_the_secret(index, flip):
    secret, other = (Secret(b"overlay!", 0, bytes([number]) * 32) for number in (1, 2))
    notice = Mismatch(3, 7, Contact(bytes(16), bytes(range(32))))
    packet = seal_mismatch(secret, bytes(12), notice)
    assert open_mismatch(packet, [other, secret]) == notice
    altered = packet[:index] + bytes([packet[index] ^ flip]) + packet[index + 1 :]
    for bad, secrets in ((altered, [secret]), (packet[:index], [secret]), (packet, [other])):
        with pytest.raises(MalformedError):
            open_mismatch(bad, secrets)
