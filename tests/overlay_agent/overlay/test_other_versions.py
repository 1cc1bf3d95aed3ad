"""Members of a later wire version, played by sockets that know only what every version keeps."""

import pytest
import trio
from attrs import evolve

from overlay_agent.base.decisions import Kind
from overlay_agent.overlay.other_versions import MEMORY_S, ROWS_AT_ONCE
from peers.handshake import _mac
from peers.mismatch import MISMATCH_BYTES, Mismatch, open_mismatch, seal_mismatch
from peers.packets import INITIATION, INITIATION_HEADER, TAG_BYTES, WIRE_VERSION
from planner.address import Address
from sims.hubs import add_hub
from sims.overlay import open_overlay
from tests.overlay_agent.overlay.small import add_member, outcomes

LATER = WIRE_VERSION + 1


def initiation(secret, index, size=200):
    header = INITIATION_HEADER.pack(INITIATION, LATER, secret.epoch, index)
    body = header.ljust(size - TAG_BYTES, b"\0")
    return body + _mac(secret, body)


class Caller:
    def __init__(self, overlay, hub):
        machine, self.answers = overlay.internet.machine(), []
        self.ip, self._to = machine.ip, hub.node.ticket().seeds[0].contact.udp[0]
        self._socket = machine.start().open_udp(
            Address("0.0.0.0", 0), lambda data, _: self.answers.append(data)
        )

    async def send(self, packet):
        self._socket.send(packet, self._to)
        await trio.sleep(0.5)


def rows(member):
    return outcomes(member, Kind.ROUTE).count("other-version")


async def test_a_later_version_is_told_ours_and_is_reported_once_while_it_knocks(autojump_clock):
    async with open_overlay() as overlay:
        hub = await add_hub(overlay)
        caller, secret = Caller(overlay, hub), hub.node.ticket().secret
        for index in range(20):
            await caller.send(initiation(secret, index, MISMATCH_BYTES))
            await trio.sleep(60)
        notices = [open_mismatch(each, [secret]) for each in caller.answers]
        assert [(each.version, each.index) for each in notices] == [(WIRE_VERSION, n) for n in range(20)]
        [problem] = hub.node.problems.current()
        assert problem.startswith(f"The node at {caller.ip}:") and f"wire version {LATER}," in problem
        assert "Upgrade overlay-agent on this machine" in problem and rows(hub) == 1
        await trio.sleep(MEMORY_S)
        assert not hub.node.problems.current()


async def test_a_stranger_causes_nothing_and_a_short_packet_gets_no_longer_one(autojump_clock):
    async with open_overlay() as overlay:
        hub = await add_hub(overlay)
        caller, secret = Caller(overlay, hub), hub.node.ticket().secret
        await caller.send(initiation(evolve(secret, key=bytes(32)), 1))
        await caller.send(initiation(secret, 2, MISMATCH_BYTES - 1))
        assert (caller.answers, hub.node.problems.current(), rows(hub)) == ([], [], 0)


async def test_a_copy_from_elsewhere_is_no_second_node_and_a_crowd_is_summed_up(autojump_clock):
    async with open_overlay() as overlay:
        hub = await add_hub(overlay)
        callers, secret = [Caller(overlay, hub) for _ in range(30)], hub.node.ticket().secret
        for caller in callers[:2]:
            await caller.send(initiation(secret, 99))
        assert hub.node.problems.current()[0].startswith(f"The node at {callers[0].ip}:")
        for index, caller in enumerate(callers):
            await caller.send(initiation(secret, index))
        assert " and 26 more speak " in hub.node.problems.current()[0] and rows(hub) == ROWS_AT_ONCE


@pytest.mark.parametrize("fault", [None, "another secret", "another initiation"])
async def test_a_member_says_that_its_hub_answers_with_a_later_version(autojump_clock, fault):
    async with open_overlay() as overlay:
        hub = await add_hub(overlay)
        member, ticket = await add_member(overlay, "member"), hub.node.ticket()
        contact = ticket.seeds[0].contact
        secret = evolve(ticket.secret, key=bytes(32)) if fault == "another secret" else ticket.secret

        def answer(data, source):
            if data[0] == INITIATION:
                index = INITIATION_HEADER.unpack_from(data)[3] ^ (fault == "another initiation")
                socket.send(seal_mismatch(secret, bytes(12), Mismatch(LATER, index, contact)), source)

        await hub.kill()
        socket = hub.machine.start().open_udp(Address("0.0.0.0", contact.udp[0].port), answer)
        await trio.sleep(2 * MEMORY_S)
        [problem] = member.node.problems.current()
        if fault:
            assert problem.startswith("No supernode answers") and not rows(member)
            return
        assert problem.startswith(f"The node at {contact.udp[0]} speaks wire version {LATER},")
        stranded = [row for row in member.decisions(Kind.ROUTE) if row.outcome == "no-way-in"][-1]
        assert (stranded.evidence["cause"], stranded.evidence["certainty"]) == ("other-version", "measured")
        assert (stranded.reason, rows(member)) == (problem, 1)

        socket.close()
        await hub.start()
        await overlay.until(lambda: member.joined, 200)
        assert not member.node.problems.current()
