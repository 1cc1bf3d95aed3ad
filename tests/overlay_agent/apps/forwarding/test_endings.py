"""What programs see when a real node, or a `pipe`, is killed, stopped or short of descriptors."""

import json
import signal
import socket
import subprocess
from contextlib import ExitStack, suppress

import pytest
import trio

from overlay_agent.apps.forwarding.spec import parse_exposures, parse_forward
from planner.address import Address
from sims.lab import wait_until
from tests import loopback
from tests.inside import inside
from tests.loopback import OVERLAY_AGENT, clean_environment, loopback_overlay
from tests.needs import need_program
from tests.overlay_agent.apps.streams.on_lines import NEAR, on_a_line
from tests.overlay_agent.apps.streams.pipes import noise, read_all, send_and_end

PATIENCE_S = 60


class Ends:
    """Alice forwards to a port on which Bob's program, played by the test, listens."""

    def __init__(self, folder, cleanup):
        self.keep = cleanup.enter_context
        self._cleanup = cleanup
        self.listener = self.keep(socket.create_server(("127.0.0.1", 0), backlog=512))
        self.listener.settimeout(PATIENCE_S)
        overlay = self.keep(loopback_overlay(folder))
        self.bob = overlay.add("bob", "--expose", f"web={self.listener.getsockname()[1]}")
        self.alice = overlay.add("alice", "--role", "client", "--join", self.bob.ask("ticket"))
        self.alice.wait_joined()

    def command(self, name, *arguments):
        line = [*OVERLAY_AGENT, name, "--state", str(self.alice.state), *arguments, "bob:web"]
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        process = self.keep(subprocess.Popen(line, env=clean_environment(), **pipes))
        self._cleanup.callback(process.kill)
        return process

    def forward(self):
        host, port = json.loads(self.command("forward", "--json", "0").stdout.readline())["listen"].split(":")
        return host, int(port)

    def connect(self, address):
        return self.keep(socket.create_connection(address, PATIENCE_S))

    def accept(self):
        connection = self.keep(self.listener.accept()[0])
        connection.settimeout(PATIENCE_S)
        return connection


@pytest.fixture
def open_ends(tmp_path):
    with ExitStack() as cleanup:
        yield lambda: Ends(tmp_path, cleanup)


def test_whatever_is_killed_half_way_no_program_reads_a_clean_end(open_ends):
    ends = open_ends()
    pipes = []
    for _ in range(2):
        pipes.append((ends.command("pipe"), ends.accept()))
        pipes[-1][0].stdin.write(b"half")
        pipes[-1][0].stdin.flush()
        assert pipes[-1][1].recv(9) == b"half"
    client, server = ends.connect(ends.forward()), ends.accept()
    server.sendall(b"half")
    assert client.recv(9) == b"half"

    pipes[0][0].kill()
    with pytest.raises(ConnectionResetError):
        pipes[0][1].recv(9)
    ends.alice.stop(signal.SIGKILL)
    with pytest.raises(ConnectionResetError):
        client.recv(9)
    assert pipes[1][0].wait(PATIENCE_S) == 1
    assert b"stopped in mid-stream" in pipes[1][0].stderr.read()
    ends.bob.stop(signal.SIGKILL)
    with pytest.raises(ConnectionResetError):
        server.recv(9)


@pytest.mark.parametrize("stopped", ["alice", "bob"])
@pytest.mark.parametrize("reads_after_s", [5, None])
async def test_a_stopping_node_waits_ten_seconds_for_a_late_reader(stopped, reads_after_s, autojump_clock):
    async with on_a_line(NEAR, expose=parse_exposures(["web=80"])) as pair:
        alice, data, got = pair.alice.node, noise(2_500_000), []
        listener = pair.bob.node.host.network.listen_tcp(Address("127.0.0.1", 80))
        bound = (
            await pair.nursery.start(inside(alice).hold_forward, parse_forward("0=bob:web"), print)
        ).local
        client, server = (
            (await alice.host.network.connect_tcp(bound)).stream,
            (await listener.accept()).stream,
        )

        async def write():
            with suppress(trio.BrokenResourceError):
                await send_and_end(server, data)

        async def read():
            await trio.sleep(reads_after_s or 60)
            got.append(await read_all(client))

        pair.nursery.start_soon(write)
        await trio.sleep(1)
        pair.nursery.start_soon(read)
        began = trio.current_time()
        await inside(getattr(pair, stopped)).drain_streams()
        if reads_after_s:
            assert trio.current_time() - began < reads_after_s + 2
            assert got == [data]
        else:
            assert trio.current_time() - began == pytest.approx(10, abs=0.1)


async def test_idle_streams_do_not_keep_a_stopping_node(autojump_clock):
    async with on_a_line(NEAR) as pair:
        await trio.sleep(1)
        with trio.fail_after(0.2):
            await inside(pair.alice).drain_streams()


def test_the_forward_command_outlives_a_restart_of_its_node(open_ends):
    ends = open_ends()
    command = ends.command("forward", "--json", "0")
    listen = json.loads(command.stdout.readline())["listen"]
    ends.alice.stop()
    assert b"The node has stopped" in command.stderr.readline()
    ends.alice.start()
    assert b"open again" in command.stderr.readline()
    ends.connect(("127.0.0.1", int(listen.partition(":")[2]))).sendall(b"hi")
    assert ends.accept().recv(9) == b"hi"
    row = ends.alice.ask("services")
    assert (row["address"], row["peer"], row["lasting"], row["open"]) == (listen, "bob", False, 1)
    assert ends.alice.ask("services", peer="bob") == {"service": "web", "transport": "tcp"}


def test_400_connections_take_turns_under_a_limit_of_256_descriptors(open_ends, monkeypatch):
    monkeypatch.setattr(loopback, "OVERLAY_AGENT", (need_program("prlimit"), "--nofile=256", *OVERLAY_AGENT))
    ends = open_ends()
    address = ends.forward()
    clients = [ends.connect(address) for _ in range(400)]
    servers = [ends.accept() for _ in range(100)]
    for node in ends.alice, ends.bob:
        assert node.ask("status")["joined"]
    wait_until(lambda: "limit on open files" in str(ends.alice.ask("status")["problems"]), 30, "the problem")
    for client in clients:
        client.shutdown(socket.SHUT_WR)
    for number in range(400):
        with servers[number] if number < len(servers) else ends.accept() as server:
            server.sendall(b"served")
    for client in clients:
        with client:
            assert client.recv(9) == b"served"
    assert "Traceback" not in ends.alice.output() + ends.bob.output()
