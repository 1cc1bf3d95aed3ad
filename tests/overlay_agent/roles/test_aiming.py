"""Where a peer's word can, and cannot, make a node send."""

import pytest
import trio

from overlay_agent.base.errors import RefusedError
from peers.record import Contact
from peers.stun import MessageClass, StunMessage, encode
from peers.wire.codec import Key, NodeId
from peers.wire.discovery import Reflect
from peers.wire.general import Ok
from peers.wire.overlay import Introduce, Move, Witness, Witnessed
from peers.wire.roles import DialBack, Dialed
from peers.wire.serving import LinkTo
from planner.address import Address
from planner.role import RoleSetting
from sims.overlay import open_overlay
from tests.inside import inside

PORT = 5353
TOKEN = NodeId(b"sixteen of mine!")


def listen(machine, ip):
    """An unexposed service. Returns what reaches it."""
    arrived = []
    machine.start().host.network.open_udp(Address(ip, PORT), lambda data, source: arrived.append(data))
    return arrived


async def dials(asker, home, voter, ip):
    request = DialBack(home.id, voter.id, Address(ip, PORT), TOKEN)
    word = await inside(asker).ask_by_key(request, Dialed)
    await trio.sleep(1)
    return word is not None


@pytest.mark.parametrize("target", ["loopback", "lan", "stranger"])
@pytest.mark.parametrize("home_on_lan", [False, True])
async def test_a_dial_back_goes_nowhere_nearer_than_its_asker(autojump_clock, target, home_on_lan):
    async with open_overlay() as overlay:
        router = overlay.internet.add_router("full-cone")
        hub = await overlay.add("hub")
        home = await overlay.add(
            "home", router.add_machine() if home_on_lan else None, role=RoleSetting.SUPERNODE
        )
        await overlay.until(lambda: home.is_supernode)
        voter = await overlay.add("voter", router.add_machine(), role=RoleSetting.CLIENT)
        asker = await overlay.add("asker", "port-restricted")
        await overlay.until(lambda: {*voter.state.homes} == {hub.id, home.id})
        await trio.sleep(10)
        machine = {
            "loopback": voter.machine,
            "lan": router.add_machine(),
            "stranger": overlay.internet.machine(),
        }[target]
        ip = "127.0.0.1" if target == "loopback" else machine.ip
        arrived = listen(machine, ip)
        assert await dials(asker, home, voter, ip) is (target == "stranger")
        assert bool(arrived) is (target == "stranger")


@pytest.mark.parametrize("kind", [DialBack, Reflect])
@pytest.mark.parametrize("place", ["loopback", "own address", "own /64"])
async def test_a_public_machine_is_not_aimed_at_itself_or_its_network(autojump_clock, kind, place):
    async with open_overlay() as overlay:
        asker, helper = await overlay.add_supernodes(2, ipv6=True)
        await trio.sleep(10)
        ipv6 = next(ip for ip in helper.machine.ips if ":" in ip)
        ip = {"loopback": "127.0.0.1", "own address": helper.machine.ip, "own /64": ipv6 + "9"}[place]
        to = Address(ip, PORT)
        reply = encode(StunMessage(transaction=bytes(12), kind=MessageClass.SUCCESS, xor_mapped_address=to))
        request = DialBack(helper.id, helper.id, to, TOKEN) if kind is DialBack else Reflect(to, reply)
        with pytest.raises(RefusedError):
            await inside(asker).ask(inside(asker).peer(helper), request, Dialed if kind is DialBack else Ok)


@pytest.mark.parametrize("kind", [Introduce, Move, LinkTo, "record"])
async def test_no_handshake_goes_to_loopback_in_an_overlay_that_is_not_there(autojump_clock, kind):
    async with open_overlay() as overlay:
        hub = await overlay.add("hub")
        member = await overlay.add("member", "port-restricted")
        arrived, there = listen(member.machine, "127.0.0.1"), (Address("127.0.0.1", PORT),)
        contact = Contact(TOKEN, Key(inside(hub).record.dh), there, there)
        if kind == "record":
            inside(hub).change_record(udp=(*inside(hub).record.udp, *there))
        else:
            inside(hub).tell(inside(hub).peer(member), kind((contact,) if kind is Move else contact))
        await trio.sleep(60)
        assert not arrived
        assert not inside(member).would_dial(contact)


async def test_a_distant_home_cannot_vouch_for_a_burst_at_the_own_lan(autojump_clock):
    async with open_overlay() as overlay:
        hub = await overlay.add("hub")
        alice, bob = [
            await overlay.add(name, "ps-random", role=RoleSetting.CLIENT) for name in ("alice", "bob")
        ]
        seen = tuple(Address(ip, PORT) for ip in ("127.0.0.1", alice.machine.ip, bob.machine.router.ip))
        inside(hub).answer(Witness, lambda peer, request: Witnessed(seen))
        peer = await alice.node.find_peer(bob.id)
        assert await inside(alice).where_homes_see(peer) == seen[2:]


@pytest.mark.parametrize("place", ["lan", "dual-stack lan", "loopback"])
async def test_an_overlay_that_is_all_in_one_place_still_audits(autojump_clock, place):
    async with open_overlay() as overlay:
        router = overlay.internet.add_router("port-restricted")
        shared, members = router.add_machine(), []
        at = (Address("127.0.0.1", 0),) if place == "loopback" else ()
        for number in range(3):
            machine = shared if at else router.add_machine(ipv6=place == "dual-stack lan")
            members.append(await overlay.add(f"node-{number}", machine, listen=at))
        await overlay.until(lambda: all(each.is_supernode for each in members), 200)
        await trio.sleep(600)
        assert [inside(each).vote_tally().rate for each in members] == [1, 1, 1]


async def test_a_node_that_listens_everywhere_joins_by_a_ticket_for_loopback(autojump_clock):
    async with open_overlay() as overlay:
        machine = overlay.internet.machine("port-restricted")
        await overlay.add("hub", machine, listen=(Address("127.0.0.1", 0),))
        alice, bob = [await overlay.add(name, machine) for name in ("alice", "bob")]
        await alice.stop()
        await alice.start()
        await alice.send(bob, b"hello")
        assert (await bob.receive()).data == b"hello"
