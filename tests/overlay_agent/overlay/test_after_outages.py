"""What was said during an outage, and never heard, is put right after it."""

import pytest
import trio

from overlay_agent.base.decisions import Kind
from sims.overlay import open_overlay
from tests.inside import inside
from tests.overlay_agent.overlay.small import add_member, outcomes


async def cut_off_a_home(overlay):
    """For so long that its clients find other homes, but not so long that it forgets them."""
    home, *_ = await overlay.add_supernodes(3)
    members = [await add_member(overlay, f"member-{number}") for number in range(6)]
    await trio.sleep(60)
    former = [each for each in members if home.id in each.state.homes]
    heal = overlay.internet.partition([home.machine])
    for member in former:
        inside(member).check_path_to(home)
    await trio.sleep(14)
    assert former and all(home.id not in each.state.homes for each in former)
    heal()
    return home, members


@pytest.mark.parametrize("seed", range(3))
async def test_a_supernode_keeps_no_place_for_clients_that_left_while_it_was_cut_off(autojump_clock, seed):
    async with open_overlay(seed) as overlay:
        home, members = await cut_off_a_home(overlay)
        await trio.sleep(150)
        counted = {peer.id for peer in inside(home).present_clients()}
        assert counted == {each.id for each in members if home.id in each.state.homes}


async def test_a_record_that_changed_during_an_outage_is_sent_again(autojump_clock):
    compared = 0
    for seed in range(4):
        async with open_overlay(seed) as overlay:
            home, members = await cut_off_a_home(overlay)
            await trio.sleep(60)
            # A home that happened to send to a client during the outage has dropped that path.
            for each in members:
                if (peer := inside(home).peer(each)) and peer.path:
                    assert peer.record == inside(each).record
                    compared += 1
    assert compared >= 4


async def test_a_home_that_gave_a_client_up_counts_it_again_after_a_new_handshake(autojump_clock):
    async with open_overlay() as overlay:
        (home,) = await overlay.add_supernodes(1)
        member = await add_member(overlay, "member")
        await trio.sleep(30)
        inside(home).lose_session_with(member)
        inside(member).renew_sessions()
        await trio.sleep(5)
        assert outcomes(member, Kind.HOME) == ["attached"]
        assert [peer.id for peer in inside(home).present_clients()] == [member.id]
