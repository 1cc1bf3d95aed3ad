"""A session lasts for as long as either side has a use for it."""

import pytest
import trio

from overlay_agent.link.peer import Hold
from overlay_agent.link.table import IDLE_S, UNWANTED_IDLE_S
from planner.role import RoleSetting
from sims.overlay import open_overlay
from tests.inside import inside
from tests.overlay_agent.link.pairs import peer


async def spare_link(overlay):
    """A client, and a supernode that is no home of its, which it has just dialled."""
    supernodes = await overlay.add_supernodes(3)
    client = await overlay.add("client", "port-restricted", role=RoleSetting.CLIENT)
    await overlay.until(lambda: len(client.state.homes) == 2)
    spare = next(each for each in supernodes if each.id not in client.state.homes)
    assert await inside(client).link_to(spare)
    await trio.sleep(1)
    return client, spare


async def test_a_link_that_neither_side_wants_is_not_kept_alive_for_long(autojump_clock):
    async with open_overlay() as overlay:
        client, spare = await spare_link(overlay)
        lasted = await overlay.until(lambda: not peer(client, spare) and not peer(spare, client), IDLE_S - 30)
        assert lasted > UNWANTED_IDLE_S - 5
        assert len(client.state.homes) == 2


@pytest.mark.parametrize("order", [1, -1])
async def test_a_link_that_one_side_wants_stays(autojump_clock, order):
    async with open_overlay() as overlay:
        holder, other = (await spare_link(overlay))[::order]
        held = peer(holder, other)
        held.hold(Hold.RELAY)
        await trio.sleep(3 * IDLE_S)
        assert peer(holder, other) is held and held.linked
