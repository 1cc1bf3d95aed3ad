"""trust.json and owner.key on a real disk."""

import pytest

from overlay_agent import open_node
from overlay_agent.base.errors import InputError, RefusedError
from tests.inside import inside

HERE = "127.0.0.1"


async def found(state):
    async with open_node(state=state, listen=HERE, name="hub", settings={"closed": True}) as node:
        for name in ("alice", "bob"):
            await node.invite(name=name)
    return state / "trust.json"


async def open_names(state):
    async with open_node(state=state, listen=HERE) as node:
        await node.invite(name="later")
        return [each.name for each in inside(node).open_invitations()]


async def test_a_line_that_a_crash_cut_short_is_dropped_and_the_file_goes_on(tmp_path):
    file = await found(tmp_path)
    file.write_bytes(file.read_bytes()[:-20])
    assert await open_names(tmp_path) == ["alice", "later"]
    assert await open_names(tmp_path) == ["alice", "later", "later"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [(b'"version": 2', b'"version": 3', "has version 3"), (b'["own"', b'["own', "is damaged")],
)
async def test_a_file_that_cannot_be_read_is_named_and_left_alone(tmp_path, old, new, message):
    file = await found(tmp_path)
    file.write_bytes(spoilt := file.read_bytes().replace(old, new))
    with pytest.raises(InputError, match=f"trust.json in the state folder {message}"):
        await open_names(tmp_path)
    assert file.read_bytes() == spoilt


async def test_the_owner_key_is_private_stays_away_once_moved_and_replaces_no_other(tmp_path):
    (state := tmp_path / "state").mkdir()
    (state / "owner.key").write_text("of another overlay")
    async with open_node(state=state, listen=HERE, settings={"closed": True}) as node:
        await node.invite(admin=True)
        moved = (state / "owner.key").rename(tmp_path / "owner.key")
        await node.invite()
        with pytest.raises(RefusedError, match=r"holds no owner\.key"):
            await node.invite(admin=True)
        assert (await node.invite(admin=True, owner_key=moved)).startswith("oa3")
        assert node.status().problems == ()
    assert moved.stat().st_mode & 0o077 == 0 and not (state / "owner.key").exists()
    assert (state / "owner.key.old-1").read_text() == "of another overlay"
