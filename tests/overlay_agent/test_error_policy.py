"""A bug in any handler, job or loop of a real node ends only itself, and the node goes on routing."""

from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from random import Random

import pytest
import trio
from attrs import evolve

from overlay_agent.base.bugs import bug_handler
from overlay_agent.base.errors import RefusedError
from overlay_agent.base.tasks import keep_running
from overlay_agent.daemon.control import client
from overlay_agent.daemon.running import Upkeep, running_node
from overlay_agent.nat.traversal.settings import TraversalSettings
from overlay_agent.settings import Settings
from peers.packets import INITIATION, Frame
from peers.wire import codec
from peers.wire.general import Ok
from planner import Method
from planner.address import Address
from planner.role import RoleSetting
from sims.network import PortMappingGateway
from sims.overlay import open_overlay
from tests.fuzz import wire_examples
from tests.inside import inside

pytestmark = pytest.mark.provokes_bugs
by_udp_and_tcp = pytest.mark.parametrize("transport", ["udp", "tcp"])

PATIENCE_S = 8


class Bug(Exception):
    pass


def bug(*arguments, **options):
    raise Bug


async def until(condition):
    with trio.fail_after(PATIENCE_S):
        while not condition():
            await trio.sleep(0.01)


class Three:
    """A hub, and two clients that can talk only through it."""

    def __init__(self, hub, alice, bob, state):
        self.hub, self.alice, self.bob, self.state = hub, alice, bob, state

    @property
    def hub_as_alice_sees_it(self):
        return inside(self.alice).peer(self.hub)

    async def assert_shows_bugs(self, count):
        problems = (await trio.to_thread.run_sync(client.ask, self.state, "status"))["problems"]
        assert [each for each in problems if f"Internal errors so far: {count};" in each], problems

    async def trip(self, owner, name, provoke):
        """Makes one handler of the hub raise once. `owner` is a dict, or an object with that method."""
        table, met = owner if isinstance(owner, dict) else vars(owner), trio.Event()
        before = table.get(name)

        def once(*arguments, **options):
            if before is None:
                del table[name]
            else:
                table[name] = before
            met.set()
            raise Bug

        table[name] = (once, *before[1:]) if isinstance(before, tuple) else once
        provoke()
        with trio.fail_after(PATIENCE_S):
            await met.wait()
        await self.assert_still_routes()

    async def assert_still_routes(self):
        relayed = self.hub.counts["relayed_bytes"]
        with trio.fail_after(PATIENCE_S):
            await inside(self.alice).send_message(self.bob.id, b"still there?")
            assert (await inside(self.bob).receive_message()).data == b"still there?"
        assert self.hub.counts["relayed_bytes"] > relayed


@asynccontextmanager
async def open_three(state, transport):
    def on(number, **more):
        relayed = TraversalSettings(max_method=Method.RELAY)
        return Settings(listen=(Address(f"127.0.0.{number}", 0),), traversal=relayed, **more)

    async with AsyncExitStack() as stack:
        upkeep = Upkeep(metrics=Address("127.0.0.1", 0))
        hub = await stack.enter_async_context(running_node(on(1), state, upkeep=upkeep))
        if transport == "tcp":
            for socket in inside(hub).main_sockets:
                socket.on_datagram = socket.on_batch = lambda *_: None
        clients = []
        for number in (2, 3):
            settings = on(number, join=hub.ticket(), role=RoleSetting.CLIENT)
            clients.append(await stack.enter_async_context(running_node(settings, None)))
        await until(lambda: all(each.joined for each in clients))
        three = Three(hub, *clients, state)
        assert three.hub_as_alice_sees_it.path.tcp == (transport == "tcp")
        yield three


@by_udp_and_tcp
async def test_a_bug_in_the_handler_of_any_packet_or_frame(tmp_path, transport):
    async with open_three(tmp_path, transport) as three:
        frames, peer = inside(three.hub).frame_handlers(), three.hub_as_alice_sees_it
        assert set(frames) == set(Frame)
        for kind, place in frames.items():
            await three.trip(*place, partial(inside(three.alice).send_frame, peer, kind, bytes(100)))
        initiation = partial(peer.path.carrier.send, bytes([INITIATION]) + bytes(200), peer.path.remote)
        await three.trip(*inside(three.hub).handshake_handler(), initiation)
        await three.assert_shows_bugs(len(frames) + 1)


@by_udp_and_tcp
async def test_a_bug_in_the_handler_of_any_request(tmp_path, transport):
    async with open_three(tmp_path, transport) as three:
        handlers, answers = inside(three.hub).request_handlers, []
        for kind in list(handlers):
            request = codec.decode(wire_examples.valid_message(codec._tags[kind], Random(1)))
            call = inside(three.alice).ask_then
            await three.trip(
                handlers, kind, partial(call, three.hub_as_alice_sees_it, request, Ok, answers.append)
            )
        assert len(handlers) > 15
        await until(lambda: len(answers) == len(handlers))
        assert {type(each) for each in answers} == {RefusedError}
        await three.assert_shows_bugs(len(handlers))


@by_udp_and_tcp
async def test_a_bug_in_a_job_for_one_peer_leaves_nothing_stuck(tmp_path, transport, monkeypatch):
    async with open_three(tmp_path, transport) as three:
        with monkeypatch.context() as patch:
            patch.setattr(*inside(three.hub).inbox_writer(), bug)
            with pytest.raises(RefusedError):
                await inside(three.alice).send_message(three.hub.id, b"one")
        await inside(three.alice).send_message(three.hub.id, b"two")
        assert (await inside(three.hub).receive_message()).data == b"two"
        await three.assert_still_routes()
        await three.assert_shows_bugs(1)


async def test_a_bug_in_a_timer_or_a_listener_skips_no_other(tmp_path):
    async with open_three(tmp_path, "udp") as three:
        later, path = trio.Event(), three.hub_as_alice_sees_it.path
        three.hub.host.clock.call_later(0, bug)
        hub = inside(three.hub)
        with hub.hearing_stun(bug), hub.hearing_stun(lambda *_: later.set()):
            path.carrier.send(bytes(20), path.remote)
            await later.wait()
        await three.assert_still_routes()
        await three.assert_shows_bugs(2)


def tasks_below(task):
    yield task
    for nursery in task.child_nurseries:
        for child in nursery.child_tasks:
            yield from tasks_below(child)


def running_loop(task):
    """The name of the service's loop that the task is inside, if any."""
    codes = [frame.f_code for frame, _ in task.iter_await_frames()]
    within = codes[codes.index(keep_running.__code__) + 1 :] if keep_running.__code__ in codes else []
    return within[0].co_qualname if within and within[0] is not trio.sleep.__code__ else None


async def break_each_loop():
    """Returns their names, once each has met a bug where it waited, and has started again."""
    loops = {task: name for task in tasks_below(trio.lowlevel.current_task()) if (name := running_loop(task))}
    for task, name in loops.items():
        while running_loop(task) == name:
            if task._abort_func:
                # Trio raises what this function raises, at the point where the task waits.
                task._attempt_abort(bug)
            await trio.sleep(0.01)
    with trio.move_on_after(PATIENCE_S):
        while loops != (now := {task: running_loop(task) for task in loops}):
            await trio.sleep(0.01)
    assert [name for task, name in loops.items() if now[task] != name] == []
    return set(loops.values())


@by_udp_and_tcp
async def test_each_loop_of_a_service_starts_again_after_a_bug(tmp_path, transport):
    async with open_three(tmp_path, transport) as three:
        assert {"Homes.run", "Roles.run", "Bootstrap.run", "TcpTransport._accept"} <= await break_each_loop()
        await three.assert_still_routes()
        settings = evolve(three.bob.settings, listen=(Address("127.0.0.4", 0),))
        async with running_node(settings, None) as newcomer:
            await until(lambda: newcomer.joined)


async def test_so_do_the_loops_that_run_only_behind_a_nat(autojump_clock):
    bugs = []
    bug_handler.set(bugs.append)
    async with open_overlay() as overlay:
        [hub] = await overlay.add_supernodes(1)
        router = overlay.internet.add_router("port-restricted-cone")
        PortMappingGateway(router)
        alice = await overlay.add("alice", router.add_machine(), port_mapping=True, role=RoleSetting.CLIENT)
        await overlay.add("bob", "port-restricted-cone")
        await trio.sleep(10)
        loops = await break_each_loop()
        print(loops)
        assert "PortMapping.run" in loops
        await hub.kill()
        await hub.start()
        await overlay.members[-1].send(alice, b"found again")
        assert {type(each) for each in bugs} <= {Bug, ExceptionGroup}


async def test_in_a_simulation_a_bug_fails_the_run(autojump_clock):
    with pytest.raises(Bug):
        async with open_overlay() as overlay:
            hub = await overlay.add("hub")
            inside(hub).on_new_peer(bug)
            await overlay.add("alice")
