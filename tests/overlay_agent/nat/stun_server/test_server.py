"""RFC 5780 §6 and draft -00 §6, as a client on the virtual network sees them."""

import base64
from contextlib import asynccontextmanager
from random import Random

import pytest
import trio
from attrs import evolve

from overlay_agent.nat.stun_server import Origin, StunEndpoint, StunServer, StunServerSettings, is_reply_for
from overlay_agent.nat.stun_server.connections import IDLE_S, MAX_CONNECTIONS_PER_SOURCE
from overlay_agent.nat.stun_server.credentials import NONCE_LIFETIME_S, Accounts
from overlay_agent.nat.stun_server.server import LIGHT_USE
from overlay_agent.nat.stun_server.standalone import ServerSite, serve_sites
from peers import stun
from peers.stun import Change, Integrity, MessageClass, PasswordAlgorithm, StunMessage, StunMethod, path_mtu
from peers.stun.framing import pack_attribute, walk, with_length
from peers.stun.integrity import sign
from planner.address import Address
from sims.network import open_internet

ID = bytes(range(12))
BARE = StunMessage(transaction=ID)
SHORT_TERM = Accounts(passwords={"ann": "secret", "bob": "hidden"})
LONG_TERM = evolve(SHORT_TERM, realm="example.org")


class Client:
    def __init__(self, world, machine=None):
        self.machine = machine or world.internet.machine()
        self.server = world.first
        self.inbox = []
        self.socket = self.machine.start().open_udp(
            Address(self.machine.ip, 0), lambda *datagram: self.inbox.append(datagram)
        )
        self.address = self.socket.local

    async def exchange(self, data, to=None):
        self.inbox.clear()
        self.socket.send(data, to or self.server)
        await trio.sleep(0.5)
        return self.take()

    def take(self):
        if not self.inbox:
            return None
        self.data, self.source = self.inbox.pop()
        return stun.decode(self.data)

    async def ask(self, key=None, *, to=None, integrity=Integrity.SHA1, fingerprint=False, **fields):
        data = stun.encode(evolve(BARE, **fields), key, integrity=integrity, fingerprint=fingerprint)
        return await self.exchange(data, to)


class World:
    def __init__(self, internet, server, ips):
        self.internet, self.server, self.ips = internet, server, ips
        self.first = Address(ips[0], 3478)


@asynccontextmanager
async def serving(accounts=None, addresses=2, **settings):
    async with open_internet() as internet:
        machine = internet.add_machine(addresses=addresses)
        with machine.open_host() as host:
            server = StunServer(host, StunServerSettings(**settings), accounts)
            async with serve_sites(host, server, [ServerSite(machine.ips, 3478, machine.ips)]):
                world = World(internet, server, machine.ips)
                yield world, Client(world)


@pytest.mark.parametrize("change", [None, Change.NONE, Change.IP, Change.PORT, Change.BOTH], ids=str)
async def test_table_1_holds_at_all_four_addresses(autojump_clock, change):
    async with serving() as (world, client):
        for da, ca in (world.ips, world.ips[::-1]):
            for dp, cp in ((3478, 3479), (3479, 3478)):
                reply = await client.ask(to=Address(da, dp), change_request=change)
                flags = change or Change.NONE
                origin = Address(ca if Change.IP in flags else da, cp if Change.PORT in flags else dp)
                assert client.source == reply.response_origin == origin
                assert reply.other_address == (ca, cp)
                assert reply.mapped_address == reply.xor_mapped_address == client.address


@pytest.mark.parametrize("addresses", [1, 2])
async def test_the_template_gives_the_same_bytes_as_the_codec(autojump_clock, addresses):
    async with serving(addresses=addresses) as (_, client):
        await client.ask()
        quick = client.data
        await client.ask(software="makes it take the long way")
        assert client.data == quick


async def test_one_address_offers_no_other_and_refuses_to_change(autojump_clock):
    async with serving(addresses=1) as (_, client):
        assert (await client.ask(change_request=Change.NONE)).other is None
        for change in (Change.IP, Change.PORT, Change.BOTH):
            reply = await client.ask(change_request=change)
            assert (reply.error_code, reply.unknown_attributes) == (420, (0x0003,))


@pytest.mark.parametrize("filler", [b"", b"\0\0"])
async def test_response_port_of_either_length(autojump_clock, filler):
    async with serving() as (world, client):
        other = Client(world, client.machine)
        request = with_length(
            stun.encode(BARE) + pack_attribute(0x27, other.address.port.to_bytes(2) + filler)
        )
        assert await client.exchange(request) is None
        assert other.take().mapped == client.address


async def test_padding_is_echoed_and_never_grows(autojump_clock):
    async with serving() as (_, client):
        for length in (0, 8, 1500):
            assert (await client.ask(padding=length)).padding == length
        assert 65000 < (await client.ask(padding=65480)).padding < 65480


async def test_errors_go_back_the_way_the_request_came(autojump_clock):
    async with serving() as (world, client):
        for fields in ({"padding": 4, "response_port": 5000}, {"response_port": 0}, {"method": 0x003}):
            reply = await client.ask(change_request=Change.BOTH, fingerprint=True, **fields)
            assert (reply.error_code, client.source, reply.has_fingerprint) == (400, world.first, True)
        odd = pack_attribute(0x7001, b"") + pack_attribute(0xFF01, b"")
        reply = await client.exchange(with_length(stun.encode(BARE) + odd))
        assert (reply.error_code, reply.unknown_attributes) == (420, (0x7001,))


async def test_what_is_no_request_gets_no_reply(autojump_clock):
    async with serving() as (world, client):
        for kind in (MessageClass.INDICATION, MessageClass.SUCCESS, MessageClass.ERROR):
            assert await client.ask(kind=kind) is None
        spoilt = stun.encode(BARE, fingerprint=True)[:-1] + b"x"
        for junk in (b"", b"\0", bytes(19), bytes(20), b"\xff" * 20, spoilt):
            assert await client.exchange(junk) is None
        assert world.server.counts.malformed == 6


async def test_an_rfc_3489_client_gets_only_attributes_that_it_knows(autojump_clock):
    async with serving() as (world, client):
        reply = await client.ask(transaction=bytes(range(16)), change_request=Change.IP)
        assert reply.transaction == bytes(range(16))
        assert reply.source_address == client.source == (world.ips[1], 3478)
        assert reply.changed_address == (world.ips[1], 3479)
        assert reply.mapped_address == reply.xor_mapped_address == client.address
        assert {attribute for _, attribute, _ in walk(client.data)} == {0x0001, 0x0004, 0x0005, 0x8020}


@pytest.mark.parametrize("form", [Integrity.SHA1, Integrity.SHA256, Integrity.BOTH], ids=str)
async def test_short_term_credentials(autojump_clock, form):
    async with serving(SHORT_TERM) as (_, client):
        assert (await client.ask()).error_code == 400
        assert (await client.ask(b"secret", integrity=form)).error_code == 400
        assert (await client.ask(b"secret", integrity=form, username="eve")).error_code == 401
        assert (await client.ask(b"hidden", integrity=form, username="ann")).error_code == 401
        reply = await client.ask(b"secret", integrity=form, username="ann")
        assert reply.mapped == client.address
        assert stun.check_integrity(client.data, b"secret")
        assert reply.has_sha256 == (form is not Integrity.SHA1) != reply.has_sha1


async def test_long_term_credentials(autojump_clock):
    async with serving(LONG_TERM) as (world, client):
        challenge = await client.ask()
        assert (challenge.error_code, challenge.realm) == (401, "example.org")
        assert base64.b64decode(challenge.nonce.removeprefix(b"obMatJos2")[:4]) == b"\xc0\x00\x03"
        old = {"username": "ann", "realm": challenge.realm, "nonce": challenge.nonce}
        md5 = stun.long_term_key("ann", "example.org", "secret")
        assert (await client.ask(md5, **old)).has_sha1
        assert stun.check_integrity(client.data, md5)
        assert (await client.ask(b"wrong", **old)).error_code == 401
        assert (await client.ask(md5, **old | {"nonce": None})).error_code == 400

        sha = stun.long_term_key("ann", "example.org", "secret", PasswordAlgorithm.SHA256)
        new = old | {
            "username": None,
            "userhash": stun.user_hash("ann", "example.org"),
            "password_algorithm": PasswordAlgorithm.SHA256,
            "password_algorithms": challenge.password_algorithms,
        }
        assert (await client.ask(sha, integrity=Integrity.SHA256, **new)).mapped == client.address
        assert stun.check_integrity(client.data, sha)
        bid_down = new | {"password_algorithm": 1, "password_algorithms": (1,)}
        assert (await client.ask(md5, **bid_down)).error_code == 400

        assert (await Client(world, client.machine).ask(md5, **old)).error_code is None
        assert (await Client(world).ask(md5, **old)).error_code == 438
        assert (await client.ask(md5, **old | {"nonce": b"made up"})).error_code == 438
        await trio.sleep(NONCE_LIFETIME_S)
        stale = await client.ask(md5, **old)
        assert stale.error_code == 438
        assert (await client.ask(md5, **old | {"nonce": stale.nonce})).error_code is None


REDIRECTIONS = [("xor_response_address", "xor_reflected_from"), ("response_address", "reflected_from")]


@pytest.mark.parametrize(("field", "trace"), REDIRECTIONS)
async def test_response_addresses_are_unknown_without_legacy(autojump_clock, field, trace):
    async with serving(SHORT_TERM) as (_, client):
        reply = await client.ask(b"secret", username="ann", cache_timeout=60)
        assert reply.cache_timeout is None
        assert (await client.ask(b"secret", username="ann", **{field: client.address})).error_code == 420


@pytest.mark.parametrize(("field", "trace"), REDIRECTIONS)
async def test_a_legacy_reply_goes_only_to_the_same_users_cached_binding(autojump_clock, field, trace):
    async with serving(evolve(SHORT_TERM, allow_anonymous=True), legacy=True) as (world, first):
        second, to_first = Client(world), {field: first.address}
        assert (await first.ask()).source_address is None
        assert (await second.ask(**to_first)).error_code == 401
        assert (await second.ask(b"secret", username="ann", **to_first)).error_code == 430
        assert (await first.ask(b"secret", username="ann", cache_timeout=20)).cache_timeout == 20
        assert (await second.ask(b"hidden", username="bob", **to_first)).error_code == 430
        assert (await second.ask(b"secret", username="ann", padding=4, **to_first)).error_code == 400
        assert first.take() is None
        assert await second.ask(b"secret", username="ann", **to_first) is None
        reply = first.take()
        assert getattr(reply, trace) == reply.mapped == second.address
        assert reply.source_address == world.first
        await trio.sleep(20)
        assert (await second.ask(b"secret", username="ann", **to_first)).error_code == 430
        assert (await first.ask(b"secret", username="ann", cache_timeout=2**31)).cache_timeout == 3600


async def test_legacy_without_users_redirects_nothing(autojump_clock):
    async with serving(legacy=True) as (_, client):
        await client.ask(cache_timeout=60)
        assert (await client.ask(b"any", username="x", xor_response_address=client.address)).error_code == 401


async def test_probes_are_never_challenged_and_reports_list_what_came_in_order(autojump_clock):
    async with serving(LONG_TERM) as (_, client):
        indication = path_mtu.padded(
            evolve(BARE, method=StunMethod.PROBE, kind=MessageClass.INDICATION), 1000
        )
        request = path_mtu.padded(evolve(BARE, method=StunMethod.PROBE), 1200)
        assert await client.exchange(indication) is None
        assert (await client.exchange(request)).has_fingerprint
        assert len(client.data) == 28
        await client.exchange(path_mtu.numbered(7, b"any application's data"))
        await client.exchange(indication)
        report = await client.ask(method=StunMethod.REPORT, fingerprint=True)
        checksums = [path_mtu.identifier_of(data) for data in (indication, request)]
        assert report.identifiers[:4] == (*checksums, 7, checksums[0])
        for number in range(150):
            client.socket.send(path_mtu.numbered(number, b""), client.server)
        await trio.sleep(1)
        assert (await client.ask(method=StunMethod.REPORT)).identifiers[-2] == 149
        assert len(client.data) <= 548


async def flood(clients, count):
    for client in clients:
        client.inbox.clear()
        for _ in range(count):
            client.socket.send(stun.encode(BARE), client.server)
    await trio.sleep(0.3)
    return [len(client.inbox) for client in clients]


async def test_a_flood_from_one_source_is_cut_off_and_starves_nobody(autojump_clock):
    async with serving() as (world, client):
        flooders = [Client(world, machine) for machine in [world.internet.machine()] * 2]
        assert sum(await flood(flooders, 1000)) == StunServerSettings().rate_per_source
        assert await flood([client], 10) == [10]
        await trio.sleep(1)
        assert await flood(flooders, 10) == [10, 10]


async def test_heavy_sources_together_leave_room_for_a_light_one(autojump_clock):
    async with serving(rate_per_source=100, rate_total=1000) as (world, client):
        assert sum(await flood([Client(world) for _ in range(15)], 200)) <= 1000 - LIGHT_USE
        assert await flood([client], LIGHT_USE) == [LIGHT_USE]
        await trio.sleep(1)
        assert sum(await flood([Client(world) for _ in range(100)], 20)) == 1000


async def test_an_ipv6_prefix_is_one_source_and_padding_costs_more(autojump_clock):
    async with open_internet() as internet:
        server = StunServer(internet.machine().start().host, StunServerSettings(rate_per_source=10))
        sent = []
        endpoint = StunEndpoint(Origin(Address("2001:db8::1", 3478), lambda data, to: sent.append(to)))
        for number in range(1, 50):
            server.handle(endpoint, stun.encode(BARE), Address(f"2001:db8:1::{number}", 5000))
        assert len(sent) == 10
        for _ in range(10):
            server.handle(endpoint, stun.encode(evolve(BARE, padding=4000)), Address("2001:db8:2::1", 5000))
        assert len(sent) == 12


def test_a_partner_sends_only_binding_responses_to_their_requester():
    client = Address("192.0.2.1", 5000)
    response = stun.encode(evolve(BARE, kind=MessageClass.SUCCESS, xor_mapped_address=client))
    assert is_reply_for(response, client)
    assert not is_reply_for(response, Address("192.0.2.2", 5000))
    assert not is_reply_for(stun.encode(evolve(BARE, xor_mapped_address=client)), client)
    assert not is_reply_for(b"anything", client)


async def receive(stream):
    data = b""
    while len(data) < 4 or len(data) < stun.message_length(data):
        data += await stream.receive_some(1)
    return stun.decode(data)


async def test_tcp_takes_messages_in_any_pieces_and_cannot_redirect(autojump_clock):
    async with serving() as (world, client):
        connection = await client.machine.start().connect_tcp(world.first)
        requests = [BARE, evolve(BARE, change_request=Change.IP), evolve(BARE, response_port=9)]
        data = b"".join(map(stun.encode, requests))
        for piece in (data[:3], data[3:30], data[30:]):
            await connection.stream.send_all(piece)
            await trio.sleep(0.2)
        replies = [await receive(connection.stream) for _ in requests]
        assert (replies[0].mapped, replies[0].other) == (connection.local, (world.ips[1], 3479))
        assert [reply.error_code for reply in replies] == [None, 400, 400]
        await connection.stream.send_all(b"GET / HTTP/1.1\r\n")
        assert await connection.stream.receive_some() == b""


async def test_idle_connections_are_bounded_and_closed(autojump_clock):
    async with serving() as (world, client):
        process = client.machine.start()
        held = [await process.connect_tcp(world.first) for _ in range(MAX_CONNECTIONS_PER_SOURCE + 1)]
        with trio.fail_after(1):
            assert await held[-1].stream.receive_some() == b""
        with trio.fail_after(IDLE_S + 1):
            assert await held[0].stream.receive_some() == b""
        await trio.sleep(IDLE_S)
        again = await process.connect_tcp(world.first)
        await again.stream.send_all(stun.encode(BARE))
        assert (await receive(again.stream)).mapped == again.local


async def test_connections_count_against_the_rate_limit(autojump_clock):
    async with serving(rate_per_source=1) as (world, client):
        assert await client.ask()
        refused = await client.machine.start().connect_tcp(world.first)
        with trio.fail_after(1):
            assert await refused.stream.receive_some() == b""


@pytest.mark.parametrize("accounts", [None, SHORT_TERM, evolve(LONG_TERM, allow_anonymous=True)])
async def test_no_jumble_of_attributes_aims_a_reply_at_another_host_or_amplifies(autojump_clock, accounts):
    rng, source, sent = Random(0), Address("192.0.2.1", 5000), []
    values = [b"", b"ann", b"\0\0\0\6", b"\0\2\0\0", bytes.fromhex("00011388c0000207"), bytes(32), bytes(900)]
    origin = Origin(Address("192.0.2.9", 3478), lambda data, to: sent.append((len(data), to.ip)))
    endpoint = StunEndpoint(origin, {Change.BOTH: origin})
    async with open_internet() as internet:
        settings = StunServerSettings(legacy=True, rate_per_source=10_000)
        server = StunServer(internet.machine().start().host, settings, accounts)
        for _ in range(2000):
            data = stun.encode(evolve(BARE, transaction=rng.choice([ID, bytes(16)]), username="ann"))
            for attribute in rng.sample(list(stun.Attribute), rng.randrange(4)):
                data += pack_attribute(attribute, rng.choice(values))
            data = with_length(sign(data, b"secret", Integrity.SHA1) if rng.random() < 0.7 else data)
            sent.clear()
            server.handle(endpoint, data, source)
            assert all(ip == source.ip and length <= len(data) + 130 for length, ip in sent)
        assert min(server.counts.refused, server.counts.malformed, server.counts.answered) > 10
