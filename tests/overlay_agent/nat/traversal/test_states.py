"""The table of a pair's states, and a bug in an attempt."""

import trio

from overlay_agent.base.bugs import bug_handler
from overlay_agent.nat.traversal.pair import TRANSITIONS, PunchEvent, PunchState
from tests.inside import inside
from tests.punching import both_direct, clients, one_hub, virtual


def test_every_state_can_be_reached_and_leads_to_a_path():
    def reached_from(start):
        reached = {start}
        for _ in PunchState:
            reached |= {
                after
                for (before, event), after in TRANSITIONS.items()
                if before in reached and event is not PunchEvent.RESET
            }
        return reached

    assert all(reached_from(state) == set(PunchState) for state in PunchState)


@virtual
async def test_a_bug_in_an_attempt_leaves_no_socket_and_the_pair_tries_again():
    bugs = []
    bug_handler.set(bugs.append)
    async with one_hub() as overlay:
        alice, bob = await clients(overlay, "ps-seq1", "ps-seq2")
        network, opened = alice.node.host.network, []
        open_udp = network.open_udp

        def fail_once(*arguments):
            opened.append(arguments)
            if len(opened) == 3:
                raise RuntimeError("injected")
            return open_udp(*arguments)

        network.open_udp = fail_once
        await alice.send(bob, b"hello")
        await overlay.until(lambda: both_direct(alice, bob), 30)
        await trio.sleep(15)
        assert len(bugs) == 1 and len(inside(alice).spare_sockets) == 1
