"""One end of an aioice connection, driven over standard input and output by benchmarks/nat_matrix.py.

Usage: aioice_peer.py STUN_IP dial|listen. Signalling costs it nothing: the benchmark carries the offers.
"""

import asyncio
import json
import sys
import time

import aioice


async def main(stun_ip, role):
    ice = aioice.Connection(ice_controlling=role == "dial", stun_server=(stun_ip, 3478), use_ipv6=False)
    started = time.monotonic()
    await ice.gather_candidates()
    gathering = time.monotonic() - started
    offer = [ice.local_username, ice.local_password, [one.to_sdp() for one in ice.local_candidates]]
    print("ready", json.dumps(offer), flush=True)

    ice.remote_username, ice.remote_password, candidates = json.loads(await asyncio.to_thread(input))
    started = time.monotonic()
    for candidate in candidates:
        await ice.add_remote_candidate(aioice.Candidate.from_sdp(candidate))
    await ice.add_remote_candidate(None)
    try:
        await ice.connect()
    except ConnectionError as error:
        print("failed", error, flush=True)
        return
    print("open", gathering + time.monotonic() - started, flush=True)
    if role == "listen":
        while True:
            await ice.send(await ice.recv())
    await asyncio.to_thread(input)
    await ice.send(b"echo")
    await ice.recv()
    print("echoed", flush=True)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
