import subprocess
import sys

import pytest
import trio

from overlay_agent.daemon.running import running_node
from overlay_agent.settings import Settings
from planner.address import Address
from planner.role import RoleSetting
from tests.inside import inside
from tests.loopback import TIMEOUT_S

HERE = (Address("127.0.0.1", 0),)

# Trio has already chosen its way to wait for sockets; all else sees a Unix that we have no module for.
WITHOUT_LINUX = """
import os, socket, sys, trio, ifaddr, ssl, sqlite3, subprocess, click, platformdirs
sys.platform = "freebsd14"
socket.socketpair = lambda pair=socket.socketpair, unix=socket.AF_UNIX: pair(unix)
for module in ("fcntl", "termios", "pwd", "grp"):
    sys.modules[module] = None
for name in "AF_UNIX AF_NETLINK AF_PACKET MSG_ERRQUEUE IP_RECVERR SO_REUSEPORT SO_BINDTODEVICE".split():
    vars(socket).pop(name, None)
for name in "fork sched_getaffinity geteuid setns unshare".split():
    vars(os).pop(name, None)

from overlay_agent.cli.main import main
from overlay_agent.daemon.running import running_node
from overlay_agent.settings import Settings
from planner.address import Address

async def talk():
    here = (Address("127.0.0.1", 0),)
    async with running_node(Settings(name="a", listen=here), None) as a:
        async with running_node(Settings(listen=here, join=a.ticket()), None) as b:
            await b.messaging.send("a", b"it arrived")
            print((await a.messaging.receive()).data.decode())

trio.run(talk)
main(["sim", "--peers", "6", "--duration", "60", "--out", sys.argv[1]])
"""


async def test_an_error_leaves_the_block_as_itself_and_frees_the_folder(tmp_path):
    with pytest.raises(KeyError):
        async with running_node(Settings(listen=HERE), tmp_path) as first:
            raise KeyError
    async with running_node(Settings(listen=HERE), tmp_path) as second:
        assert second.id == first.id


async def test_a_cancelled_node_still_says_goodbye():
    async with running_node(Settings(listen=HERE), None) as founder:
        said = []
        with trio.CancelScope() as scope:
            settings = Settings(listen=HERE, join=founder.ticket(), role=RoleSetting.CLIENT)
            async with running_node(settings, None, sinks=[said.append]) as node:
                await node.wait_joined()
                scope.cancel()
                await trio.sleep_forever()
        assert (scope.cancelled_caught, said[-1].outcome) == (True, "stopped")
        with trio.fail_after(5):
            while inside(founder).peer(node):
                await trio.sleep(0.01)


@pytest.mark.provokes_bugs
async def test_a_bug_in_one_timer_is_reported_and_outlived(caplog):
    async with running_node(Settings(listen=HERE), None) as node:
        later = trio.Event()
        node.host.clock.call_later(0, lambda: 1 / 0)
        node.host.clock.call_later(0.01, later.set)
        await later.wait()
    assert "ZeroDivisionError" in caplog.text


def test_the_node_and_the_simulator_run_without_linux(tmp_path):
    line = [sys.executable, "-c", WITHOUT_LINUX, tmp_path]
    done = subprocess.run(line, capture_output=True, text=True, timeout=TIMEOUT_S)
    assert (done.returncode, done.stdout.partition("\n")[0]) == (0, "it arrived"), done.stderr
    assert (tmp_path / "report.html").exists()
