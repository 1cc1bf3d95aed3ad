"""The search for the binding lifetime, on the wire."""

import pytest
import trio

from overlay_agent.nat.stun_server.credentials import Accounts
from overlay_agent.netcheck.stun_login import StunCredentials
from peers.stun import MessageClass, StunMessage, decode, encode
from sims.network import Conditions, Packet, nat_model, open_internet
from tests.overlay_agent.nat.discovery.kit import OddServer, check, our_server


def nat(kind, seconds, **changes):
    return nat_model(kind, lifetime_s=seconds, stream_lifetime_s=None, **changes)


def close_below(found, seconds):
    return seconds - max(1, 0.1 * seconds) <= found <= seconds


@pytest.mark.parametrize("kind", ["full-cone", "linux-bare", "ps-seq1", "firewall"])
@pytest.mark.parametrize("seconds", [8, 20, 45, 180])
async def test_it_is_found_closely_and_in_time(autojump_clock, kind, seconds):
    async with open_internet(1) as net, our_server(net) as server:
        start = trio.current_time()
        profile = (await check(net.host(nat(kind, seconds)), server, lifetime=True)).profile
        assert trio.current_time() - start < 3 * seconds + 10
    assert close_below(profile.lifetime_s, seconds)


@pytest.mark.parametrize("refreshes", [True, False])
async def test_loss_does_not_shorten_it_and_inbound_refresh_is_seen(autojump_clock, refreshes):
    async with open_internet(1, Conditions(loss=0.1)) as net, our_server(net) as server:
        for _ in range(5):
            host = net.host(nat("port-restricted", 35, inbound_refreshes=refreshes))
            profile = (await check(host, server, lifetime=True)).profile
            assert close_below(profile.lifetime_s, 35) and profile.inbound_refreshes is refreshes


async def test_it_falls_back_to_the_response_address_of_rfc_3489(autojump_clock):
    async with open_internet(1) as net:
        profile = (await check(net.host(nat("ps-seq1", 20)), OddServer(net, old=True), lifetime=True)).profile
    assert close_below(profile.lifetime_s, 20)


async def test_it_falls_back_to_the_drafts_xor_response_address(autojump_clock):
    def refuse_response_port(packet):
        request = decode(packet.data)
        if request.response_port:
            error = StunMessage(transaction=request.transaction, kind=MessageClass.ERROR, error_code=420)
            net.inject(Packet(encode(error), packet.to, packet.source, 64))
        return not request.response_port

    accounts, packets = Accounts(passwords={"ann": "secret"}, allow_anonymous=True), []
    async with open_internet(1) as net, our_server(net, accounts=accounts, legacy=True) as server:
        net.taps.append(refuse_response_port)
        options = {"credentials": StunCredentials("ann", "secret"), "trace": packets.append}
        profile = (await check(net.host(nat("restricted", 20)), server, lifetime=True, **options)).profile
    assert close_below(profile.lifetime_s, 20)
    assert any(decode(packet.data).xor_reflected_from for packet in packets)


@pytest.mark.parametrize("habit", ["ignore", "drop", 420])
async def test_a_server_without_response_port_is_not_a_short_lifetime(autojump_clock, habit):
    async with open_internet(1) as net:
        server = OddServer(net, on_response_port=habit)
        profile = (await check(net.host(nat("restricted", 20)), server, lifetime=True)).profile
    assert profile.lifetime_s is None and "RESPONSE-PORT" in profile.unknown["lifetime_s"]


@pytest.mark.parametrize("event", ["stopped answering", "slept"])
async def test_a_dead_server_or_a_suspend_is_not_a_short_lifetime(autojump_clock, event):
    async with open_internet(1) as net:
        server, laptop = OddServer(net), net.machine(nat("restricted", 100))
        host = laptop.start().host
        events = {"stopped answering": lambda: setattr(server.machine, "online", False)}
        host.clock.call_later(20, events.get(event, lambda: laptop.jump_wall(600)))
        profile = (await check(host, server, lifetime=True)).profile
    assert profile.lifetime_s is None and event in profile.unknown["lifetime_s"]


@pytest.mark.parametrize(
    ("model", "reason"),
    [(None, "no binding"), (nat("restricted", 5000), "outlived"), (nat("symmetric-f:pool", 30), "address")],
)
async def test_what_cannot_be_measured_has_a_reason(autojump_clock, model, reason):
    async with open_internet(1) as net, our_server(net) as server:
        profile = (await check(net.host(model), server, lifetime=True)).profile
    assert profile.lifetime_s is None and reason in profile.unknown["lifetime_s"]


async def test_a_server_that_has_forgotten_a_binding_makes_the_search_begin_again(autojump_clock):
    def forget_once(packet):
        request = decode(packet.data)
        if request.response_address and trio.current_time() > start + 10 and not refused:
            refused.append(
                StunMessage(transaction=request.transaction, kind=MessageClass.ERROR, error_code=430)
            )
            net.inject(Packet(encode(refused[0]), packet.to, packet.source, 64))
            return False
        return True

    start, refused = trio.current_time(), []
    async with open_internet(1) as net:
        net.taps.append(forget_once)
        profile = (await check(net.host(nat("ps-seq1", 20)), OddServer(net, old=True), lifetime=True)).profile
    assert refused and close_below(profile.lifetime_s, 20)
