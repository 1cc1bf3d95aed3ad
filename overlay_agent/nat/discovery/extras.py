"""Hairpinning, fragments and generic ALGs (RFC 5780 §3.4 to §3.6). Each raises Inconclusive or answers."""

import trio

from overlay_agent.nat.discovery.filtering import COPY_SPACING_S, TOO_LOSSY, Inconclusive
from overlay_agent.netcheck.stun_client import LAST_WAIT_S, Client
from peers.stun import StunMessage
from planner.address import Address

USUAL_MTU = 1500  # where the system does not tell the interface's
MAX_PADDING = 65_000  # leaves room in a datagram for the rest of a reply
# Fits any likely path, yet is more than the servers that drop large requests will take.
WHOLE_FILLER = 900


def find_alg(reply: StunMessage) -> bool:
    if reply.mapped_address is None or reply.xor_mapped_address is None:
        raise Inconclusive("the server does not send both MAPPED-ADDRESS and XOR-MAPPED-ADDRESS")
    return reply.mapped_address != reply.xor_mapped_address


async def find_hairpin(client: Client, server: Address) -> bool:
    """Two sockets send to each other's mapped address, as two peers would, since a filter may apply."""
    sockets = client.open_socket(), client.open_socket()
    mapped = []
    for socket in sockets:
        reply = (await client.ask(socket, server)).reply
        if not reply or not reply.mapped:
            raise Inconclusive(f"{server} stopped answering")
        mapped.append(reply.mapped)
    probes = [await client.begin(socket, to) for socket, to in zip(sockets, mapped[::-1], strict=True)]
    try:
        for _ in range(_tries(client)):
            # One after the other: on Linux the second would otherwise meet the first one's conntrack entry.
            for probe in probes:
                probe.send()
                await trio.sleep(COPY_SPACING_S)
            if any(probe.reply for probe in probes):
                return True
        await trio.sleep(client.timeout_for(server.ip))
        return any(probe.reply for probe in probes)
    finally:
        for probe in probes:
            client.forget(probe)


async def find_fragments(client: Client, server: Address) -> bool:
    # §5: as long as the interface's MTU, so that the request cannot leave whole.
    mtu = client.host.network.route_mtu(server.ip) or USUAL_MTU
    if mtu > MAX_PADDING:
        raise Inconclusive(f"with an MTU of {mtu} bytes, this interface splits no datagram")
    socket, padding = client.open_socket(), -(-mtu // 4) * 4
    # Two fragments each way are lost twice as often as one packet.
    padded = await client.ask(socket, server, 2 * _tries(client), brisk=True, padding=padding)
    if not padded.reply:
        await padded.wait(LAST_WAIT_S)
    client.forget(padded)
    if reply := padded.reply:
        if not reply.mapped:
            raise Inconclusive(f"{server} lacks PADDING: it {reply.complaint}")
        if (reply.message.padding or 0) < WHOLE_FILLER:
            raise Inconclusive(f"our fragments reached {server}, but it does not pad its replies")
        return True
    control = (await client.ask(socket, server, filler=WHOLE_FILLER)).reply
    if not control or not control.mapped:
        raise Inconclusive(f"{server} does not answer large requests, even whole ones")
    if control.message.source_address and not control.message.response_origin:
        raise Inconclusive(f"{server} follows RFC 3489, which has no PADDING")
    return False


def _tries(client: Client) -> int:
    tries = client.tries_for_silence()
    if tries is None:
        raise Inconclusive(TOO_LOSSY)
    return tries
