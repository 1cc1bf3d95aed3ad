"""`discover` against a sound server, behind every kind of NAT."""

import pytest
import trio
from attrs import evolve

from overlay_agent.nat.stun_server.credentials import Accounts
from overlay_agent.netcheck.stun_login import Login, StunCredentials
from peers.stun import MessageClass, StunMessage, decode, encode
from peers.stun.framing import pack_attribute, with_length
from planner.address import Address
from planner.profile import Allocation, Dependence, NatType
from sims.network import CARRIER_LAN, KERNEL_KINDS, Conditions, Link, nat_model, open_internet
from tests.overlay_agent.nat.discovery.kit import OddServer, check, our_server, verdict

TAKEDA = [kind.value for kind in NatType if "cone" in kind or "symmetric" in kind]
ALLOCATIONS = [
    nat_model("symmetric-f:-3"),
    nat_model("symmetric-c:100"),
    nat_model("symmetric-f:preserve"),
    nat_model("symmetric-b:preserve", delta=2),
    nat_model("symmetric-f:4", port_range=(30000, 30399), first_port=30392),
    nat_model("symmetric-f:2", competing=20),
    nat_model("symmetric-e:random"),
    nat_model("symmetric-f", allocation=Allocation.PRESERVING),
    nat_model("port-restricted-cone", allocation=Allocation.SEQUENTIAL, delta=2),
    nat_model("full-cone", allocation=Allocation.RANDOM),
]


@pytest.mark.parametrize("nat", [*TAKEDA, *KERNEL_KINDS, *ALLOCATIONS])
async def test_each_nat_gets_its_true_verdict_twice_in_a_row(autojump_clock, nat):
    async with open_internet(1) as net, our_server(net) as server:
        router = net.add_router(nat)
        host = router.add_machine().start().host
        for _ in range(2):
            profile = (await check(host, server)).profile
            assert verdict(profile) == verdict(nat_model(nat).profile)
            assert profile.mapped.ip == router.ip and not profile.unknown


async def test_a_firewall_is_not_open_and_blocked_udp_is_named(autojump_clock):
    async with open_internet(1) as net, our_server(net) as server:
        assert (await check(net.host(), server)).profile.type is NatType.OPEN
        firewall = (await check(net.host("firewall"), server)).profile
        assert (firewall.type, firewall.nat) == (NatType.FIREWALL, False)
        blocked = (await check(net.host("udp-blocked"), server)).profile
        assert blocked.type is NatType.UDP_BLOCKED and "did not answer" in blocked.unknown["mapping"]


async def test_a_block_of_random_ports_is_outlined(autojump_clock):
    async with open_internet(1) as net, our_server(net) as server:
        profile = (await check(net.host("symmetric-f:block"), server)).profile
    low, high = profile.port_range
    assert (profile.allocation, profile.delta) == (Allocation.RANDOM, None)
    assert 30720 <= low < high <= 31743 and high - low > 700


async def test_a_pool_of_addresses_is_seen(autojump_clock):
    async with open_internet(1) as net, our_server(net) as server:
        router = net.add_router("symmetric-f:pool")
        profile = (await check(router.add_machine().start().host, server)).profile
    assert profile.type is NatType.SYMMETRIC_F
    assert len(profile.public_ips) > 1 and set(profile.public_ips) <= set(router.ips)


async def test_other_hosts_show_as_drift(autojump_clock):
    async with open_internet(1) as net, our_server(net) as server:
        profile = (await check(net.host(nat_model("symmetric-f:2", competing=20)), server)).profile
    assert profile.delta == 2 and 10 < profile.drift < 40


async def test_confidence_falls_as_a_queue_of_ports_shuffles(autojump_clock):
    async with open_internet(1) as net, our_server(net) as server:
        fresh, old = [
            (await check(net.host(nat_model("symmetric-f:queue", **age)), server)).profile
            for age in ({}, {"competing": 5, "uptime_s": 20000})
        ]
    assert fresh.delta == 1 and fresh.delta_confidence > 0.9
    assert (old.delta_confidence or 0) < 0.7


async def test_stacked_nats_give_the_stricter_verdict(autojump_clock):
    async with open_internet(1) as net, our_server(net) as server:
        laptop = net.add_router("ps-seq2", lan=CARRIER_LAN).add_router("full-cone").add_machine()
        profile = (await check(laptop.start().host, server)).profile
    assert (profile.type, profile.delta) == (NatType.SYMMETRIC_F, 2)


@pytest.mark.parametrize("nat", ["full-cone", "restricted", "symmetric-b", "ps-seq2"])
async def test_no_single_loss_changes_the_verdict(autojump_clock, nat):
    async with open_internet(1) as net, our_server(net) as server:
        await check(net.host(nat), server)
        for lost in range(net.packets):
            seen = iter(range(10**6))
            net.taps[:] = [lambda packet, seen=seen, lost=lost: next(seen) != lost]
            profile = (await check(net.host(nat), server)).profile
            assert verdict(profile) == verdict(nat_model(nat).profile), lost


@pytest.mark.parametrize("loss", [0.1, 0.4])
async def test_bad_weather_gives_the_truth_or_unknown(autojump_clock, loss):
    weather = Conditions(loss=loss, duplication=0.05, reordering=0.1)
    async with open_internet(2, weather) as net, our_server(net) as server:
        profiles = [(nat, (await check(net.host(nat), server)).profile) for nat in TAKEDA * 5]
    for nat, profile in profiles:
        assert profile.type in (nat, NatType.UNKNOWN)
        assert profile.type == nat or (loss > 0.1 and profile.unknown)


async def test_a_long_round_trip_is_not_taken_for_a_filter(autojump_clock):
    async with open_internet(1) as net, our_server(net) as server:
        for nat in ("full-cone", "restricted", "symmetric-a"):
            profile = (await check(net.host(nat, link=Link(latency_s=0.4)), server)).profile
            assert profile.type is nat_model(nat).type


@pytest.mark.parametrize("nat", ["symmetric-f:block", "ps-seq2"])
async def test_no_more_than_ten_transactions_start_in_any_second(autojump_clock, nat):
    def note(packet):
        if decode(packet.data).kind is MessageClass.REQUEST:
            starts.setdefault(packet.data[8:20], trio.current_time())

    starts = {}
    async with open_internet(1) as net:
        # It has one address and no path MTU draft, so the counter is read and every MTU probe is a request.
        server = OddServer(net, other=None)
        net.taps.append(note)
        await check(net.host(nat, link=Link(latency_s=0.001)), server, extras=True)
    times = list(starts.values())
    assert len(times) > 20 and all(
        later - first >= 1 for first, later in zip(times, times[10:], strict=False)
    )


@pytest.mark.parametrize("realm", [None, "example.org"])
async def test_credentials_of_either_kind(autojump_clock, realm):
    accounts = Accounts(passwords={"ann": "sésame"}, realm=realm)
    async with open_internet(1) as net, our_server(net, accounts=accounts) as server:
        host = net.host("restricted")
        right = await check(host, server, credentials=StunCredentials("ann", "sésame"))
        wrong = await check(host, server, credentials=StunCredentials("ann", "barley"))
        without = await check(host, server)
    assert right.profile.type is NatType.RESTRICTED_CONE
    assert wrong.profile.udp and "check the user name and password" in wrong.profile.unknown["mapping"]
    assert (
        without.profile.mapping is Dependence.UNKNOWN and "credentials" in without.profile.unknown["mapping"]
    )


@pytest.mark.parametrize("present", [True, False])
@pytest.mark.parametrize("field", ["hairpin", "alg", "fragments"])
async def test_the_extra_findings(autojump_clock, field, present):
    nat = nat_model("port-restricted", **({} if field == "fragments" else {field: present}))
    link = Link(mtu=1400, fragments=present or field != "fragments")
    async with open_internet(1) as net, our_server(net) as server:
        profile = (await check(net.host(nat, link=link), server, extras=True)).profile
    assert getattr(profile, field) is present
    assert profile.type is NatType.PORT_RESTRICTED_CONE
    assert 1392 <= profile.path_mtu <= 1400


@pytest.mark.parametrize("nat", ["port-restricted", "as-seq1", "ps-seq2"])
async def test_over_tcp_the_mapping_is_found_and_the_filter_is_not_guessed(autojump_clock, nat):
    async with open_internet(1) as net, our_server(net) as server:
        profile = (await check(net.host(nat), f"stun:{server}?transport=tcp", extras=True)).profile
    assert (profile.nat, profile.mapping, profile.udp) == (True, nat_model(nat).mapping, None)
    assert (profile.hairpin, profile.alg) == (False, False)
    assert profile.filtering is Dependence.UNKNOWN and "only over UDP" in profile.unknown["filtering"]


@pytest.mark.parametrize("nat", [nat_model("ps-seq2"), nat_model("as-seq1"), ALLOCATIONS[-2]])
async def test_two_hosts_testing_in_step_behind_one_nat_each_find_the_true_delta(autojump_clock, nat):
    async def check_after(delay):
        host = router.add_machine().start().host
        await trio.sleep(delay)
        assert verdict((await check(host, server)).profile) == verdict(nat.profile)

    async with open_internet(1) as net, our_server(net) as server:
        router = net.add_router(nat)
        for delay in (0.002, 0.01, 0.02, 0.05):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(check_after, 0)
                nursery.start_soon(check_after, delay)


@pytest.mark.parametrize("passes", [True, False])
async def test_fragments_are_really_sent_from_an_interface_with_jumbo_frames(autojump_clock, passes):
    async with open_internet(1) as net, our_server(net, link=Link(mtu=9000, hops=0)) as server:
        host = net.add_machine(link=Link(mtu=9000, fragments=passes)).start().host
        assert (await check(host, server, extras=True)).profile.fragments is passes


@pytest.mark.parametrize(
    ("code", "taken"), [(401, True), (438, True), (400, False), (420, False), (500, False)]
)
def test_only_a_challenge_may_come_unsigned_once_we_have_a_long_term_key(code, taken):
    error = StunMessage(transaction=bytes(12), kind=MessageClass.ERROR, error_code=401, realm="r", nonce=b"1")
    login = Login.answering(error, StunCredentials("ann", "secret"), None)
    reply = evolve(error, error_code=code, nonce=b"2")
    assert login.accepts(encode(reply), reply) is taken
    assert login.accepts(encode(reply, login.key), reply)
    assert (Login.answering(reply, login.credentials, login) is not None) is (code == 438)


@pytest.mark.parametrize(("attribute", "taken"), [(0x7001, False), (0x8F01, True)])
async def test_a_reply_with_an_unknown_attribute_counts_only_if_that_is_optional(
    autojump_clock, attribute, taken
):
    def answer(data, source):
        reply = StunMessage(transaction=data[8:20], kind=MessageClass.SUCCESS, xor_mapped_address=source)
        socket.send(with_length(encode(reply) + pack_attribute(attribute, b"1234")), source)

    async with open_internet(1) as net:
        machine = net.machine()
        socket = machine.start().open_udp(Address(machine.ip, 3478), answer)
        profile = (await check(net.host("restricted"), machine.ip)).profile
    assert profile.nat if taken else "0x7001" in profile.unknown["mapped"]
