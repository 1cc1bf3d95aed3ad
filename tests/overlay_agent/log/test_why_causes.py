"""`why PEER` names a cause and says how sure it is, and each failure leaves a row."""

from contextlib import suppress

import pytest
import trio

from overlay_agent.base.errors import OverlayError
from overlay_agent.base.inbox_limits import InboxLimits
from overlay_agent.base.memory_storage import MemoryStorage
from overlay_agent.log.reader import LogReader
from overlay_agent.log.why.history import History
from overlay_agent.log.why.path import explain_path
from sims.network import run_virtual
from sims.overlay import open_overlay
from tests.inside import inside
from tests.overlay_agent.link.pairs import pair
from tests.overlay_agent.log.logs import write


async def nothing(overlay, alice, bob):
    pass


async def kill_the_peer(overlay, alice, bob):
    await bob.kill()


async def stop_the_peer(overlay, alice, bob):
    await bob.stop()


async def kill_the_hub(overlay, alice, bob):
    await overlay.members[0].kill()


async def slow_the_line(overlay, alice, bob):
    overlay.internet.set_line(alice.machine, latency_s=1.5)
    await trio.sleep(200)
    await inside(alice).send_message(bob.id, b"hello", 2)


async def fill_the_inbox(overlay, alice, bob):
    await bob.stop()
    bob.storage = MemoryStorage(InboxLimits(max_messages=1))
    await bob.start()
    await alice.send(bob, b"kept")


async def pause_the_peer(overlay, alice, bob):
    heal = overlay.internet.partition([bob.machine])
    with pytest.raises(OverlayError):
        await inside(alice).ping(bob.id, 3)
    heal()


@pytest.mark.parametrize(
    ("direct", "fault", "path", "cause", "certainty"),
    [
        (True, nothing, "direct", "path-open", "measured"),
        (False, nothing, "relayed", "nats-out-of-reach", "measured"),
        (True, kill_the_peer, "unreachable", "peer-gone", "likely"),
        (False, stop_the_peer, "unreachable", "peer-gone", "likely"),
        (False, kill_the_hub, "unreachable", "hub-down", "unknown"),
        (False, slow_the_line, "unreachable", "slow-line", "likely"),
        (True, fill_the_inbox, "direct", "inbox-full", "measured"),
        (True, pause_the_peer, "direct", "path-open", "measured"),
    ],
)
def test_causes(tmp_path, direct, fault, path, cause, certainty):
    async def live():
        async with open_overlay() as overlay:
            alice, bob = await pair(overlay, direct=direct)
            await trio.sleep(60)
            with suppress(OverlayError):
                await fault(overlay, alice, bob)
                await trio.sleep(5)
                await alice.send(bob, b"hello")
            return list(overlay.decisions), bob.id.hex()

    decisions, bobs_id = run_virtual(live)
    with LogReader([write(tmp_path / "decisions.db", decisions, simulated=True)]) as reader:
        why = explain_path(History(reader, *reader.find("alice")), *reader.find(bobs_id))
    assert (why.outcome, why.diagnosis.cause, why.diagnosis.certainty) == (path, cause, certainty)
    assert (why.diagnosis.settled_by is None) == (certainty == "measured")


@pytest.mark.parametrize(("hubs", "certainty"), [(1, "likely"), (2, "measured")])
def test_one_hub_that_ignores_udp_does_not_prove_a_block_here(tmp_path, hubs, certainty):
    async def live():
        async with open_overlay() as overlay:
            for number in range(hubs):
                await overlay.add(f"hub-{number}")
            await overlay.until(lambda: all(each.is_supernode for each in overlay.members))
            await overlay.add("office", "udp-blocked")
            await trio.sleep(120)
            return list(overlay.decisions)

    with LogReader([write(tmp_path / "decisions.db", run_virtual(live), simulated=True)]) as reader:
        why = explain_path(History(reader, *reader.find("office")), *reader.find("hub-0"))
    assert (why.diagnosis.cause, why.diagnosis.certainty) == ("udp-blocked", certainty)
