import pytest

from peers.address_text import HostPort, Transport, parse_address
from planner.address import Address
from planner.errors import InputError


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Example.ORG.", HostPort("example.org", 9, port_given=False)),
        ("bücher.example:80", HostPort("xn--bcher-kva.example", 80)),
        (' "192.0.2.1:80"\n', HostPort("192.0.2.1", 80)),
        (":80", HostPort("", 80)),
        ("[2001:DB8:0::1]:80", HostPort("2001:db8::1", 80)),
        ("[::1]", HostPort("::1", 9, port_given=False)),
        ("2001:db8::1:80", HostPort("2001:db8::1:80", 9, port_given=False)),
        ("::ffff:192.0.2.1", HostPort("192.0.2.1", 9, port_given=False)),
        ("stun:host", HostPort("host", 3478, port_given=False)),
        ("stun:3478", HostPort("stun", 3478)),
        ("STUN://host:1/", HostPort("host", 1)),
        ("stun:host:3478?transport=udp", HostPort("host", 3478)),
        ("stun:[::1]:1?transport=TCP", HostPort("::1", 1, Transport.TCP)),
        ("stuns:host", HostPort("host", 5349, Transport.TLS, port_given=False)),
    ],
)
def test_addresses_read_as_people_type_them(text, expected):
    assert parse_address(text, 9) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("host", "no port"),
        ("host:", "port ''"),
        ("host:65536", "0 to 65535"),
        ("host:８０", "0 to 65535"),  # noqa: RUF001
        ("192.0.2.256:1", "IPv4"),
        ("192.0.2:1", "IPv4"),
        ("[1::2::3]:1", "IPv6"),
        ("[host]:1", "brackets"),
        ("[fe80::1%eth0]:1", "zone"),
        ("two words:1", "host name"),
        ("http://host:1", "schemes"),
        ("stun:", "no host"),
        ("stun:host?transport=sctp", "transport"),
        ("stuns:host?transport=udp", "DTLS"),
        ("a" * 10_000, "too long"),
    ],
    ids=lambda value: value[:20],
)
def test_a_wrong_address_names_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_address(text)


def test_a_port_alone_is_not_taken_for_a_host():
    with pytest.raises(InputError, match="as in :4000"):
        parse_address("4000", 9)


def test_only_an_ip_address_is_ready_to_send_to():
    assert parse_address("[::1]:5").address == Address("::1", 5)
    assert parse_address("host:5").address is None
