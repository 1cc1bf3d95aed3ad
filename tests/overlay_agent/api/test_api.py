"""The public API, through whole nodes: on the virtual network, and on loopback."""

import os
import subprocess
import sys

import pytest
import trio
import trio.testing

import overlay_agent
from overlay_agent import (
    InputError,
    Member,
    OverlayError,
    PeerNotFoundError,
    PeerUnreachableError,
    RefusalCode,
    RefusedError,
    discover,
    open_node,
)
from overlay_agent.base.decisions import Kind
from overlay_agent.daemon.control import client
from overlay_agent.overlay.settings import OverlaySettings
from planner import decide_role, role_evidence_from_json
from sims.overlay import open_overlay
from sims.testbed import open_network
from tests.inside import inside
from tests.overlay_agent.apps.streams.pipes import noise, read_all, send_and_end, transfer

HERE = "127.0.0.1:0"
RANDOM = "symmetric-f:random"
MB = 2**20


async def two_nodes(network, alices_nat="port-restricted-cone", bobs_nat="symmetric-f:2"):
    return await network.add_node("alice", nat=alices_nat), await network.add_node("bob", nat=bobs_nat)


async def stream_between(alice, bob):
    async with bob.listen("test") as listener:
        return await alice.open_stream(bob.name, "test"), await listener.accept()


async def application(alice, bob):
    await alice.send("bob", b"message")
    message = await bob.receive()
    assert (message.sender, message.data) == (Member(alice.id, "alice"), b"message")
    await bob.send_datagram(message.sender, noise(5000))
    assert (await alice.receive_datagram()).data == noise(5000)
    ours, theirs = await stream_between(alice, bob)
    assert isinstance(ours, trio.abc.HalfCloseableStream)
    assert await transfer(ours, theirs, noise(MB)) == noise(MB)
    assert (await alice.wait_direct(bob.id[:12])).peer.name == "bob"
    assert any(path.direct and path.peer.id == bob.id for path in alice.paths())
    with pytest.raises(RefusedError, match="no service named other") as refused:
        await alice.open_stream("bob", "other")
    assert refused.value.code is RefusalCode.UNKNOWN_SERVICE


async def test_an_application_runs_behind_virtual_nats(autojump_clock):
    async with open_network() as network:
        alice, bob = await two_nodes(network)
        with alice.decisions() as decisions:
            await application(alice, bob)
            async for decision in decisions:
                if decision.kind == "traversal":
                    break
            assert decision.peer_name == "bob"
        assert (bob.role, bob.nat.type, bob.nat.delta) == ("client", "symmetric-f", 2)


async def test_the_same_application_runs_on_real_sockets():
    async with (
        open_node(name="alice", listen=HERE) as alice,
        open_node(name="bob", listen=HERE, join=alice.ticket()) as bob,
    ):
        await application(alice, bob)


async def test_every_peer_that_the_node_names_is_a_member_that_it_takes_back(autojump_clock):
    async with open_network() as network:
        alice, bob = await two_nodes(network, RANDOM, RANDOM)
        listed = next(each for each in await alice.members() if each.name == "bob")
        assert isinstance(listed, Member)
        pong = await alice.ping(listed)
        (path,) = [each for each in alice.paths() if each.peer == Member(bob.id, "bob")]
        assert path.relay == pong.relay and path.relay.name == path.via
        assert path.rtt == pytest.approx(pong.rtt, rel=0.5)
        assert (await alice.ping(path.relay)).direct
        assert [(await alice.ping(each)).peer.id for each in alice.homes] == list(alice.status().homes) != []


async def test_a_logged_role_decision_gives_back_the_evidence_of_the_policy(autojump_clock):
    given = []

    def policy(evidence):
        given.append(evidence)
        return decide_role(evidence)

    async with open_overlay(role_policy=policy) as overlay:
        await overlay.add_supernodes(3)
        rows = overlay.members[-1].decisions(Kind.ROLE)
        assert rows[-1].outcome == "supernode"
        assert role_evidence_from_json(rows[-1].evidence["input"]) in given


async def test_each_mistake_has_its_error(autojump_clock):
    async with open_network() as network:
        alice, bob = await two_nodes(network)
        for error, call in [
            (PeerNotFoundError, lambda: alice.open_stream("nobody", "test")),
            (InputError, lambda: alice.open_stream("bob", "no good")),
            (InputError, lambda: alice.send("alice", b"")),
            (InputError, lambda: alice.send_datagram("bob", bytes(9000))),
            (InputError, lambda: network.add_node("carol", nat="cone of shame")),
            (TypeError, lambda: alice.send("bob", "text")),
            (TypeError, lambda: alice.send_datagram(bob, b"")),
        ]:
            with pytest.raises(error):
                await call()
        network.unplug(bob)
        with pytest.raises((PeerUnreachableError, PeerNotFoundError)):
            await alice.open_stream("bob", "test")


async def test_a_stream_starts_relayed_goes_direct_and_falls_back_unbroken(autojump_clock):
    async with open_network() as network, trio.open_nursery() as nursery:
        alice, bob = await two_nodes(network)
        began = trio.current_time()
        ours, theirs = await stream_between(alice, bob)
        assert trio.current_time() - began < 1.5
        data, got = noise(6 * MB), bytearray()
        nursery.start_soon(send_and_end, ours, data)

        async def read_until(direct):
            with trio.fail_after(90):
                while next(path.direct for path in alice.paths() if path.peer.name == "bob") != direct:
                    got.extend(await theirs.receive_some(8192))
                    await trio.sleep(0.2)
                mark = len(got) + MB // 2
                while len(got) < mark:
                    got.extend(await theirs.receive_some())

        await read_until(direct=True)
        network.cut(alice, bob)
        await read_until(direct=False)
        network.heal()
        await read_until(direct=True)
        assert got + await read_all(theirs) == data


@pytest.mark.parametrize("nats", [("port-restricted-cone", "symmetric-f:2"), (RANDOM, RANDOM)])
async def test_a_stream_outlasts_half_a_minute_with_no_network(nats, autojump_clock):
    async with open_network() as network, trio.open_nursery() as nursery:
        alice, bob = await two_nodes(network, *nats)
        ours, theirs = await stream_between(alice, bob)
        await trio.sleep(10)
        network.unplug(bob)
        nursery.start_soon(send_and_end, ours, noise(MB))
        await trio.sleep(30)
        network.heal()
        assert await read_all(theirs) == noise(MB)


async def test_bulk_at_the_relays_cap_starves_neither_pings_nor_keep_alives(autojump_clock):
    async with open_overlay(seed=1) as overlay, trio.open_nursery() as nursery:
        relays = await overlay.add_supernodes(3, overlay=OverlaySettings(relay_bytes_per_second=100_000))
        members = [await overlay.add(name, RANDOM) for name in ("alice", "bob")]
        alice, bob = (overlay_agent.Node(member.node) for member in members)
        homes = [member.state.homes for member in members]
        for pair in (alice, bob), (bob, alice):
            nursery.start_soon(transfer, *await stream_between(*pair), bytes(20 * MB))
        for _ in range(30):
            await trio.sleep(1)
            with trio.fail_after(1.5):
                await alice.ping("bob")
        assert sum(relay.node.counts["relay_over_cap"] for relay in relays) > 10
        assert [member.state.homes for member in members] == homes
        nursery.cancel_scope.cancel()


async def test_a_relay_that_reads_repeats_and_alters_what_it_carries_gains_nothing(autojump_clock):
    secret, carried = b"attack at dawn. " * 40, []

    def meddle(peer, prefix, payloads, send):
        for payload in payloads:
            carried.append(payload)
            at = len(carried) % len(payload)
            send([payload[:at] + bytes([payload[at] ^ 1]) + payload[at + 1 :], payload])

    async with open_network() as network:
        for supernode in network._overlay.members:
            inside(supernode).on_relaying(meddle)
        alice, bob = await two_nodes(network, RANDOM, RANDOM)
        assert await transfer(*await stream_between(alice, bob), secret * 100) == secret * 100
        await alice.send("bob", secret)
        await alice.send_datagram("bob", secret)
        for receive in bob.receive, bob.receive_datagram:
            assert (await receive()).data == secret
            with pytest.raises(trio.TooSlowError), trio.fail_after(10):
                await receive()
    assert sum(map(len, carried)) > 102 * len(secret)
    assert not any(b"at dawn" in payload for payload in carried)


def count_tasks(task=None):
    task = task or trio.lowlevel.current_root_task()
    return 1 + sum(count_tasks(child) for nursery in task.child_nurseries for child in nursery.child_tasks)


async def test_cancelling_at_any_moment_leaves_no_task_or_socket(tmp_path):
    async def use_two_nodes():
        async with (
            open_node(name="alice", listen=HERE, state=tmp_path) as alice,
            open_node(name="bob", listen=HERE, join=alice.ticket()) as bob,
        ):
            ours, _ = await stream_between(alice, bob)
            await ours.send_all(bytes(MB))

    tasks, files = count_tasks(), len(os.listdir("/dev/fd"))
    for moment in 0, 0.01, 0.05, 0.2, 1.0:
        with trio.move_on_after(moment) as deadline:
            await use_two_nodes()
        assert deadline.cancelled_caught
        assert (count_tasks(), len(os.listdir("/dev/fd"))) == (tasks, files)


async def test_tasks_that_outlive_the_node_are_woken():
    async def wait_in_vain(wait, error=trio.ClosedResourceError):
        with pytest.raises(error):
            await wait()

    with trio.fail_after(20):
        async with trio.open_nursery() as outer, open_node(listen=HERE) as node:
            for wait in node.receive, node.receive_datagram, node.listen("test").accept:
                outer.start_soon(wait_in_vain, wait)
            decisions = node.decisions()
            await trio.testing.wait_all_tasks_blocked()
        assert all([decision.node == node.id async for decision in decisions])
        await wait_in_vain(lambda: node.send("bob", b""))


async def test_state_keeps_the_key_and_opens_the_node_to_commands(tmp_path):
    async with open_node(name="alice", listen=HERE, state=tmp_path) as first:
        status = await trio.to_thread.run_sync(client.ask, tmp_path, "status")
        assert status["id"] == first.id
    async with open_node(listen=HERE, state=str(tmp_path)) as second:
        assert (second.id, second.name) == (first.id, "alice")


async def test_an_applications_error_leaves_the_block_as_itself():
    with pytest.raises(KeyError):
        async with open_node(listen=HERE):
            raise KeyError("mine")


@pytest.mark.parametrize(
    "options",
    [{"join": "oa1nonsense"}, {"role": "boss"}, {"name": "a:b"}, {"expose": "ssh"}, {"role": "client"}],
)
async def test_bad_options_are_input_errors(options):
    with pytest.raises(InputError):
        async with open_node(listen=HERE, **options):
            pass


async def test_a_dead_overlay_is_an_error_and_not_a_hang(mock_clock):
    mock_clock.rate = 1
    async with open_node(listen=HERE) as gone:
        ticket = gone.ticket()
    mock_clock.autojump_threshold = 0.005
    with pytest.raises(OverlayError, match="No supernode of the overlay answered"):
        async with open_node(listen=HERE, join=ticket):
            pass


async def test_discover_needs_no_node_of_its_own(tmp_path):
    async with open_node(listen=HERE, state=tmp_path):
        server = (await trio.to_thread.run_sync(client.ask, tmp_path, "status"))["stun"]
        profile = await discover(server)
    assert (profile.udp, profile.nat, profile.mapped.ip) == (True, False, "127.0.0.1")
    with pytest.raises(InputError, match="no built-in"):
        await discover()


def test_every_export_is_the_public_one_and_none_is_loaded_before_use():
    for name in overlay_agent.__all__:
        assert getattr(overlay_agent, name).__name__ == name
    assert all(
        each.__module__.startswith("overlay_agent.api.")
        for each in (overlay_agent.Node, overlay_agent.Message)
    )
    assert not hasattr(overlay_agent, "Settings")
    code = (
        "import sys, overlay_agent.cli.forward, overlay_agent.cli.pipe; assert 'trio' not in sys.modules;"
        "overlay_agent.open_node; assert 'qh3' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
