"""Refusals carry codes, and a handler's bug ends only its own request."""

from contextlib import nullcontext

import msgpack
import pytest
import trio

from overlay_agent.base.bugs import bug_handler
from overlay_agent.base.errors import PeerUnreachableError, RefusedError
from peers.refusal import RefusalCode
from peers.wire.codec import decode
from peers.wire.general import Echo, Echoed, Ok, Refused
from sims.overlay import open_overlay
from tests.inside import inside
from tests.overlay_agent.link.pairs import pair, peer


async def refusal(alice, bob, message):
    with pytest.raises(RefusedError) as caught, trio.fail_after(1):
        await inside(alice).ask(peer(alice, bob), message, Echoed)
    return caught.value


def fail(*_):
    raise KeyError("a bug")


async def fail_later(*_):
    await trio.sleep(0.1)
    fail()


@pytest.mark.parametrize("how", ["answer", "answer_knowing_the_path", "answer_later", "answer_in_a_task"])
async def test_a_handler_that_raises_answers_its_request_and_the_next_is_served(autojump_clock, how):
    bugs = []
    bug_handler.set(bugs.append)
    async with open_overlay() as overlay:
        alice, bob = await pair(overlay, direct=True)
        getattr(inside(bob), how)(Echo, fail_later if how == "answer_in_a_task" else fail)
        assert (await refusal(alice, bob, Echo())).code is RefusalCode.FAILED
        assert [type(each) for each in bugs] == [KeyError]
        await alice.send(bob, b"still there")


async def test_a_refusal_has_its_code_whatever_its_words(autojump_clock):
    async def refuse(*_):
        raise RefusedError("it has no room", RefusalCode.FULL)

    async with open_overlay() as overlay:
        alice, bob = await pair(overlay, direct=True)
        assert (await refusal(alice, bob, Ok())).code is RefusalCode.UNSUPPORTED
        inside(bob).answer_in_a_task(Echo, refuse)
        error = await refusal(alice, bob, Echo())
        assert (error.code, str(error)) == (RefusalCode.FULL, "bob refused: it has no room.")
        inside(bob).answer(Echo, lambda *_: Refused("it is not a supernode"))
        assert (await refusal(alice, bob, Echo())).code is RefusalCode.OTHER


def test_a_code_of_a_later_version_is_still_a_refusal():
    assert decode(msgpack.packb(["refused", {"reason": "no", "code": "new"}])) == Refused("no")


@pytest.mark.parametrize(
    ("serves_s", "dies", "expected_s", "answered"),
    [(30, False, (30, 31), True), (30, True, (5, 8), False), (300, False, (45, 51), False)],
)
async def test_a_patient_request_waits_for_a_peer_that_lives_but_not_for_ever(
    autojump_clock, serves_s, dies, expected_s, answered
):
    async def serve(*_):
        await trio.sleep(serves_s)

    async with open_overlay() as overlay:
        alice, bob = await pair(overlay, direct=True)
        inside(bob).answer_in_a_task(Echo, serve)
        if dies:
            await bob.kill()
        began = overlay.elapsed
        with nullcontext() if answered else pytest.raises(PeerUnreachableError):
            await inside(alice).ask(peer(alice, bob), Echo(), Ok, patient=True)
        assert expected_s[0] <= overlay.elapsed - began < expected_s[1]
