"""Old packets, sent again by someone who recorded them."""

import pytest
import trio

from overlay_agent.link.table import REJECT_S
from peers.packets import DATA, INITIATION
from planner.address import Address
from planner.role import RoleSetting
from sims.overlay import open_overlay
from tests.inside import inside


class Recorded:
    """A stranger who has what was sent to the hub."""

    def __init__(self, overlay, hub):
        self.packets, self.answers = [], []
        self._hub = hub
        overlay.internet.taps.append(self._tap)
        network = overlay.internet.host().network
        self._socket = network.open_udp(Address("0.0.0.0", 0), lambda data, _: self.answers.append(data))

    def _tap(self, packet):
        if packet.to.ip == self._hub.machine.ip:
            self.packets.append(packet)

    def first(self, kind):
        return next(each for each in self.packets if each.data[0] == kind)

    def replay(self, packet, data=None):
        self._socket.send(data or packet.data, packet.to)


@pytest.mark.parametrize("later_s", [1, 2 * 3600])
async def test_a_replayed_initiation_is_dropped_and_keeps_nobody_out(autojump_clock, later_s):
    async with open_overlay() as overlay:
        hub = await overlay.add("hub")
        recorded = Recorded(overlay, hub)
        alice = await overlay.add("alice", "port-restricted")
        await alice.stop()
        await trio.sleep(later_s)
        initiation = recorded.first(INITIATION)
        for _ in range(600):
            recorded.replay(initiation)
        await overlay.add("bob", "port-restricted")
        assert not recorded.answers and not hub.node.counts["rate_limited"]


async def test_a_copy_that_overtakes_an_initiation_does_not_spoil_it(autojump_clock):
    async with open_overlay() as overlay:
        hub = await overlay.add("hub")
        recorded = Recorded(overlay, hub)
        lost = []

        def lose_the_first(packet):
            if packet.data[0] == INITIATION and not lost:
                lost.append(packet)
                for _ in range(100):
                    recorded.replay(packet)
                return False

        overlay.internet.taps.append(lose_the_first)
        alice = await overlay.add("alice", "port-restricted", wait=False)
        assert await overlay.until(lambda: alice.joined) < 2
        assert 0 < len(recorded.answers) <= 16


@pytest.mark.parametrize(("age_s", "accepted"), [(REJECT_S - 120, True), (REJECT_S + 1, False)])
async def test_each_key_has_its_own_age(autojump_clock, age_s, accepted):
    async with open_overlay() as overlay:
        hub = await overlay.add("hub")
        recorded = Recorded(overlay, hub)
        alice = await overlay.add("alice", "port-restricted", role=RoleSetting.CLIENT)
        first_keys = inside(alice).peer(hub).session
        await trio.sleep(age_s)
        assert inside(alice).peer(hub).session is not first_keys
        before = hub.node.counts["unauthenticated"]
        recorded.replay(recorded.first(DATA), first_keys.seal(b"\xff"))
        await trio.sleep(1)
        assert (hub.node.counts["unauthenticated"] == before) == accepted
