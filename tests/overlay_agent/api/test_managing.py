"""What the commands can do, through the API."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import trio

from overlay_agent import Cause, InputError, OverlayError, PeerNotFoundError, RoleCause, open_node
from overlay_agent.daemon.config import Config, with_mapping
from sims import open_network
from tests.loopback import TIMEOUT_S, loopback_overlay

HERE = "127.0.0.1:0"
RANDOM = "symmetric-f:random"


async def test_a_pair_with_no_method_gives_up_and_says_why(autojump_clock):
    async with open_network(supernodes=1) as network:
        alice, bob = [await network.add_node(name, nat=RANDOM) for name in ("alice", "bob")]
        with pytest.raises(PeerNotFoundError, match="ping it"):
            alice.why("bob")
        with trio.fail_after(120), pytest.raises(OverlayError, match="No direct path to bob"):
            await alice.wait_direct("bob", give_up=True)
        why = alice.why(bob.id[:6])
        assert (why.cause, "relay" in why.summary, bool(why.advice)) == ("nats-out-of-reach", True, True)
        assert why.cause is Cause.NATS_OUT_OF_REACH and isinstance(alice.why().cause, RoleCause)
        carol = await network.add_node("carol", nat="port-restricted-cone")
        assert (await carol.wait_direct("alice", give_up=True)).direct


async def test_members_come_and_go_and_can_be_blocked(autojump_clock):
    async with open_network(supernodes=1) as network:
        alice = await network.add_node("alice")
        with alice.member_events() as events, trio.fail_after(600):
            await trio.sleep(1)
            bob = await network.add_node("bob")
            came = await events.receive()
            assert (came.member.id, came.joined) == (bob.id, True)
            assert {"alice", "bob"} < {each.name for each in await alice.members() if each.online}
            await alice.block("bob")
            with pytest.raises(OverlayError):
                await bob.send("alice", b"let me in")
            await alice.unblock("bob")
            await bob.send("alice", b"thank you")
            assert alice.status().inbox == 1
            await alice.forget("bob")
            with pytest.raises(PeerNotFoundError):
                await alice.forget("bob")
            network.unplug(bob)
            went = await events.receive()
            assert (went.member.name, went.joined) == ("bob", False)


async def test_an_admin_invites_and_removes():
    async with open_node(name="admin", listen=HERE, settings={"closed": True}) as admin:
        assert "supernode" in admin.why().summary
        with pytest.raises(InputError):
            await admin.invite(uses=0)
        async with open_node(
            listen=HERE, join=await admin.invite(name="guest"), name="guest", role="client"
        ) as guest:
            assert (guest.status().joined, guest.status().homes) == (True, (admin.id,))
            await admin.remove("guest")
            assert [each.name for each in await admin.members()] == ["admin"]
        events = admin.member_events()
    assert [each async for each in events] == []


def test_settings_are_nested_or_dotted_and_go_over_the_file():
    file = with_mapping(Config(), {"name": "hub", "overlay": {"max_clients": 5, "send_both_ways": True}})
    config = with_mapping(
        file, {"overlay.max_clients": 7, "roles.window_s": "5m", "tcp_ports": (443,)}
    ).settings
    assert (config.name, config.overlay.max_clients, config.overlay.send_both_ways) == ("hub", 7, True)
    assert (config.roles.window_s, config.tcp_ports) == (300, (443,))
    with pytest.raises(InputError, match="settings: unknown key 'max_client'; did you mean"):
        with_mapping(file, {"overlay.max_client": 7})


@pytest.mark.parametrize(
    "given",
    [
        *({key: ""} for key in ("name", "join", "state", "listen", "role", "config", "role_policy")),
        *({"settings": {key: ""}} for key in ("name", "join", "state", "listen", "closed", "proxy")),
        {"listen": []},
        {"settings": {"listen": []}},
    ],
    ids=str,
)
async def test_an_empty_argument_does_not_pass_for_a_missing_one(given):
    with pytest.raises(InputError) as raised:
        # A client with no ticket fails before it opens a port, should the argument ever be let through.
        async with open_node(**{"role": "client", "listen": HERE, **given}):
            pass
    assert "founds an overlay" not in str(raised.value)


def test_the_manuals_first_program_can_be_run_again_and_again(tmp_path):
    manual = (Path(__file__).parents[3] / "docs/api.md").read_text()
    program = re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1]
    assert program.count("join=") == 1
    line = [sys.executable, "-c", program.replace("join=", f"listen={HERE!r}, join=")]
    with loopback_overlay(tmp_path) as overlay:
        bob = overlay.add("bob")
        ticket = bob.ask("ticket")
        for is_killed in (False, True, False):
            with subprocess.Popen([*line, ticket], stdout=subprocess.PIPE, text=True) as alice:
                try:
                    assert json.loads(bob.cli("recv", "--count", 1, "--json").stdout)["from"] == "alice"
                    if not is_killed:
                        assert bob.cli("send", "alice", "welcome").stderr == ""
                        assert alice.communicate(timeout=TIMEOUT_S)[0] == "bob b'welcome'\n"
                finally:
                    alice.kill()
