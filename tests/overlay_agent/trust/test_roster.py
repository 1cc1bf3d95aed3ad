"""The one list of members, in an open overlay."""

from sims.overlay import open_overlay
from tests.inside import inside
from tests.overlay_agent.overlay.small import add_member


async def test_calling_the_roll_finds_every_member_and_opens_no_session(autojump_clock):
    async with open_overlay() as overlay:
        await overlay.add_supernodes(6)
        asker, *_ = [await add_member(overlay, f"client-{number}") for number in range(10)]
        before = {each.id for each in inside(asker).peers}
        present = await inside(asker).present_members()
        assert {each.id for each in present} == {each.id for each in overlay.members} - {asker.id}
        assert {each.id for each in inside(asker).peers} <= before
