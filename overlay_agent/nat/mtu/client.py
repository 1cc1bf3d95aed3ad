"""The path MTU towards a STUN server, for `check`."""

from contextlib import closing, suppress

from attrs import frozen

from overlay_agent.base.host import Host
from overlay_agent.nat.mtu.prober import Mechanism, Prober
from overlay_agent.nat.mtu.responder import ProbeResponder
from overlay_agent.netcheck.stun_client import Pacer
from peers import stun
from planner.address import Address
from planner.mtu import COMMON_MTUS, SMALLEST, STEP, MtuSearch


@frozen
class MtuFinding:
    """`mtu` is in bytes of IP packet, from here to the server. `reason` says how it was found, or why not."""

    mtu: int | None
    reason: str
    probes: int


async def measure_path_mtu(
    host: Host,
    server: Address,
    local_ip: str | None = None,
    mechanism: Mechanism = Mechanism.CHECKSUMS,
    pacer: Pacer | None = None,
) -> MtuFinding:
    """Needs no credentials: a refusal shows as well as an answer that a request arrived."""
    responder = ProbeResponder()  # §6.1: whoever probes must also answer probes

    def on_datagram(data: bytes, source: Address) -> None:
        if source == server:
            with suppress(stun.StunError):
                message = stun.decode(data)
                if message.kind >= stun.MessageClass.SUCCESS:
                    prober.on_response(data)
                elif reply := responder.serve(message, data, source):
                    socket.send(reply, source)

    def on_too_big(destination: Address, mtu: int) -> None:
        if destination == server:
            prober.on_too_big(mtu)

    try:
        socket = host.network.open_udp(Address(local_ip or server.family.wildcard, 0), on_datagram)
    except OSError as error:
        return MtuFinding(None, f"no socket could be opened: {error.strerror}", 0)
    with closing(socket):
        prober = Prober(host, socket, server, pacer)
        socket.on_too_big = on_too_big
        supported = await prober.ask_support()
        if supported is None:
            return MtuFinding(None, f"{server} did not answer", 0)
        prober.mechanism = mechanism if supported else Mechanism.BINDING
        search = await prober.run(MtuSearch())
        doubt = await _doubt(prober, search)
    if doubt:
        return MtuFinding(None, doubt, prober.probes)
    icmp = "" if prober.icmp_mtu is None else f"; ICMP named {prober.icmp_mtu}"
    return MtuFinding(search.fits, f"{prober.mechanism} towards {server}{icmp}", prober.probes)


async def _doubt(prober: Prober, search: MtuSearch) -> str | None:
    if not prober.sets_df:
        return "this system cannot forbid fragments, so a probe's arrival would prove nothing"
    if search.fits == SMALLEST:
        return "no probe with DF set arrived"
    if not search.done:
        return f"at least {search.fits} bytes; too many packets were lost to tell more"
    explained = search.fits in (*COMMON_MTUS, search.hint, search.ceiling)
    # Some servers drop large requests. If a larger one gets through in fragments, this is not such a one.
    if prober.mechanism is Mechanism.BINDING and not explained:
        for _ in range(2):
            if await prober.arrives(search.fits + STEP, df=False):
                return None
        return f"at least {search.fits} bytes; either the path or the server itself drops larger requests"
    return None
