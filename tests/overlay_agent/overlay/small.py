"""What the tests of small overlays and changing hosts share."""

from overlay_agent.base.decisions import Kind
from planner.address import Address
from planner.role import RoleSetting
from tests.inside import inside


async def add_member(overlay, name, place="port-restricted", **settings):
    return await overlay.add(name, place, **{"role": RoleSetting.CLIENT, **settings})


def on_port(port):
    return (Address("0.0.0.0", port),)


def path_between(one, other):
    peer = inside(one).peer(other)
    return peer and peer.path


def outcomes(member, kind=Kind.NODE):
    return [row.outcome for row in member.decisions(kind)]


def problems(member):
    return " ".join(member.node.problems.current())


async def seconds_to_deliver(overlay, sender, receiver, timeout=30):
    began, waiting = overlay.elapsed, len(receiver.storage.inbox)
    await inside(sender).send_message(receiver.name, b"hello", timeout)
    assert len(receiver.storage.inbox) == waiting + 1
    return overlay.elapsed - began


async def go_direct(overlay, one, other, within=20):
    await one.send(other, b"hello")
    await overlay.until(lambda: one.is_direct_to(other) and other.is_direct_to(one), within, "a direct path")
