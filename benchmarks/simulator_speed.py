"""The simulator's speed: against real time, against a bare packet pump, and at ten times the peers.

`simulator_speed.py [PEERS]`. Each run is a process of its own, and is timed by its CPU.
"""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import trio

from planner.address import Address
from sims.network import open_internet, run_virtual
from sims.scenario.files import load_scenario
from sims.world.simulate import rare_collections, simulate

DURATION_S = 600
FASTER_THAN_REAL_TIME = 10
MAX_COST_OF_TEN_TIMES = 15
MAX_MEGABYTES = 2000


def whole_nodes(peers):
    with TemporaryDirectory() as out:
        return simulate(load_scenario("home", {"peers": peers, "duration": DURATION_S}), Path(out)).summary


def bare_pump(peers, packets):
    """As many packets through the same NATs and timers, between handlers that only echo."""

    async def main():
        async with open_internet() as internet:
            echo = internet.host("open").network.open_udp(Address("0.0.0.0", 7), print)
            echo.on_datagram = echo.send
            interval = DURATION_S * peers * 2 / packets

            def tick(host, socket):
                socket.send(bytes(50), echo.source)
                host.clock.call_later(interval, lambda: tick(host, socket))

            for _ in range(peers):
                host = internet.host("port-restricted-cone")
                tick(host, host.network.open_udp(Address("0.0.0.0", 0), lambda data, source: None))
                await trio.sleep(interval / peers)
            await trio.sleep(DURATION_S - interval)
            return {"packets": internet.packets}

    with rare_collections():
        return run_virtual(main)


def timed(run, *arguments):
    start = time.process_time()
    summary = run(*arguments)
    return time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000, summary


def measure(title, run, *arguments):
    with ProcessPoolExecutor(1) as pool:
        seconds, megabytes, summary = pool.submit(timed, run, *arguments).result()
    packets = summary["packets"]
    print(
        f"{title:<14}{seconds:8.1f} s{megabytes:7.0f} MB{packets:12,} packets"
        f"{1e6 * seconds / packets:6.0f} µs each",
        flush=True,
    )
    return seconds, megabytes, summary


def verdict(text, met):
    print(f"{text}{'' if met else '  MISSED'}", flush=True)
    return met


def main(peers=500):
    small, _, summary = measure(f"{peers:,} peers", whole_nodes, peers)
    bare, _, _ = measure("bare pump", bare_pump, peers, summary["packets"])
    print(f"Whole nodes cost {small / bare:.1f} times the bare pump.")
    speed = DURATION_S / small
    met = [verdict(f"{speed:.1f} times faster than real time.", speed >= FASTER_THAN_REAL_TIME)]
    large, megabytes, summary = measure(f"{10 * peers:,} peers", whole_nodes, 10 * peers)
    print({key: summary[key] for key in ("unjoined", "classification", "supernodes", "messages", "relay")})
    cost = large / small
    met.append(verdict(f"Ten times the peers cost {cost:.1f} times as much.", cost <= MAX_COST_OF_TEN_TIMES))
    met.append(verdict(f"They take {megabytes:,.0f} MB.", megabytes < MAX_MEGABYTES))
    return not all(met)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
