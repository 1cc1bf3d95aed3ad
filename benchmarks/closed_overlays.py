"""Closed overlays: what the admin pays for a join, an admin that is killed, and the time to join.

Usage: closed_overlays.py cost [ROUNDS] | commands [MEMBERS] | kills [KILLS] | joining [MEMBERS [REMOVALS]]

`cost` starts a real admin on loopback for each size of overlay. Its members have joined through the real
code, and are not running. In interleaved rounds, each admin invites 20 real newcomers, one after the other.
Each stays for 0.3 s, in which it fetches what it wants. It measures the admin's CPU time and all that it
writes to files.

`commands` times the commands, and the start, on such an admin.

`joining` builds an open and a closed overlay of that many running members on the virtual network, and then
times 30 newcomers in each, and 200 that use one invitation at once, in virtual seconds. The admin is the
founder. `tests/overlay_agent/trust/admin_kills.py` has the method of `kills`.
"""

import os
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from statistics import mean, median

import trio

sys.path.insert(0, str(Path(__file__).parents[1]))
from overlay_agent.daemon.running import running_node
from overlay_agent.settings import Settings
from peers.identity import Identity
from peers.ticket import Ticket
from peers.trust.application import Application
from peers.trust.statements import Removal
from planner.address import Address
from planner.role import RoleSetting
from sims.network import run_virtual
from sims.overlay import open_overlay
from tests.loopback import loopback_overlay
from tests.overlay_agent.trust.admin_kills import kill_an_admin

NEWCOMERS = 30
JOINS_IN_A_ROUND = 20
# Members, and memberships that have ended. Up to 256 members, each newcomer fetches all their certificates.
SIZES = ((100, 0), (300, 0), (10_000, 0), (10_000, 20_000))


def write_admins_state(folder, members, ended):
    """Each of them joins through the admin's own code, on the virtual network."""

    async def run():
        async with open_overlay(keep_decisions=False) as overlay:
            hub = await overlay.add("admin", closed=True)
            for count, lasts_s in ((ended, 60), (members, None)):
                for first in range(0, count, 10_000):
                    made = await hub.node.trust.invite(uses=min(count - first, 10_000), lasts_s=lasts_s)
                    for _ in range(made.invitation.terms.body.uses):
                        key = Identity(os.urandom(32)).key
                        wish = Application.sign(
                            made.invitation.offer, made.invitation.seed, key, f"m-{key.hex()}"[:20]
                        )
                        await hub.node.trust.invitations.enrol(wish)
                await trio.sleep(180)
            assert len(await hub.node.trust.members()) == members + 1
            await hub.stop()
            return {
                name: hub.storage.read(name)
                for name in ("identity.json", "overlay.json", "trust.json", "owner.key")
            }

    (folder / "admin").mkdir(parents=True)
    for name, data in run_virtual(run).items():
        (folder / "admin" / name).write_bytes(data)


def spent(process):
    """Its CPU time in milliseconds, and the kilobytes that it has written to files."""
    cpu_clock = (~process.pid << 3) | 2
    counters = dict(line.split(": ") for line in Path(f"/proc/{process.pid}/io").read_text().splitlines())
    return 1000 * time.clock_gettime(cpu_clock), int(counters["wchar"]) / 1000


async def invite_and_join(admin):
    for _ in range(JOINS_IN_A_ROUND):
        made = admin.ask("invite", name=None, expires_s=3600, lasts_s=None, uses=1, admin=False)
        listen = (Address("127.0.0.99", 0),)
        settings = Settings(join=Ticket.parse(made["invitation"]), role=RoleSetting.CLIENT, listen=listen)
        async with running_node(settings, None) as node:
            await node.wait_joined()
            await trio.sleep(0.3)


def cost(rounds=5):
    with tempfile.TemporaryDirectory() as top, ExitStack() as stack:
        admins, samples = {}, {size: [] for size in SIZES}
        for size in SIZES:
            write_admins_state(folder := Path(top, "-".join(map(str, size))), *size)
            admins[size] = stack.enter_context(loopback_overlay(folder)).add("admin")
            admins[size].wait_joined()
        for _ in range(rounds):
            for size, admin in admins.items():
                before = spent(admin.process)
                trio.run(invite_and_join, admin)
                samples[size].append(
                    [(b - a) / JOINS_IN_A_ROUND for a, b in zip(before, spent(admin.process), strict=True)]
                )
        smallest = [median(each) for each in zip(*samples[SIZES[0]], strict=True)]
        for (members, ended), taken in samples.items():
            cpu_ms, written_kb = (median(each) for each in zip(*taken, strict=True))
            print(
                f"{members:,} members, {ended:,} ended: {cpu_ms:.1f} ms ({cpu_ms / smallest[0]:.2f} times), "
                f"{written_kb:.1f} kB written ({written_kb / smallest[1]:.2f} times)"
            )


def commands(members=10_000):
    with tempfile.TemporaryDirectory() as top, loopback_overlay(Path(top)) as overlay:
        write_admins_state(Path(top), members, 0)
        began, admin = time.monotonic(), overlay.add("admin")
        admin.wait_joined()
        print(f"start: {time.monotonic() - began:.2f} s")
        one, other = (line.split()[0] for line in admin.cli("members").stdout.splitlines()[2:4])
        for line in ("invite", "invitations", "members", f"set-groups {one} ops", f"remove {other}"):
            began, done = time.monotonic(), admin.cli(*line.split())
            assert done.returncode == 0, done.stderr
            print(f"{line.split()[0]}: {time.monotonic() - began:.2f} s")


def kills(count=100):
    with tempfile.TemporaryDirectory() as folder:
        print(kill_an_admin(Path(folder), count))


def joining(members=500, removals=1000):
    async def times(closed):
        async with open_overlay(keep_decisions=False) as overlay:
            hub = await overlay.add("hub", closed=closed)
            trust = hub.node.trust
            for number in range(1, removals + 1) if closed else ():
                trust.credentials.add([trust.credentials.sign(Removal, member=number.to_bytes(16))])

            async def ticket(uses=1):
                return await trust.invite(uses=uses) if closed else hub.node.ticket()

            async def add(name, nat, join=None):
                return await overlay.add(name, nat, join=join or await ticket(), wait=False)

            for number in range(1, members):
                await add(f"peer-{number}", "port-restricted-cone" if number % 10 else "open")
                await trio.sleep(0.05)
            await overlay.until(lambda: all(each.joined for each in overlay.members))
            await trio.sleep(20)
            taken = []
            for number in range(NEWCOMERS):
                began, newcomer = overlay.elapsed, await add(f"new-{number}", "port-restricted-cone")
                while not newcomer.joined:
                    await trio.sleep(0.005)
                taken.append(overlay.elapsed - began)
            shared = await ticket(uses=200)
            crowd = [await add(f"crowd-{number}", "port-restricted-cone", shared) for number in range(200)]
            return taken, await overlay.until(lambda: all(each.joined for each in crowd), 120)

    (open_s, open_crowd_s), (closed_s, closed_crowd_s) = (
        run_virtual(lambda closed=closed: times(closed)) for closed in (False, True)
    )
    print(f"200 at once: open {open_crowd_s:.2f} s, closed {closed_crowd_s:.2f} s")
    for middle in (median, mean):
        one, other = middle(open_s), middle(closed_s)
        print(f"{middle.__name__}: open {one:.3f} s, closed {other:.3f} s, ratio {other / one:.2f}")


if __name__ == "__main__":
    {"cost": cost, "commands": commands, "kills": kills, "joining": joining}[sys.argv[1]](
        *map(int, sys.argv[2:])
    )
