"""The nftables rules that make a Linux router behave as a given NAT."""

from collections.abc import Sequence

from planner.profile import Allocation, Dependence
from sims.lab.nats import Nat, NatKind

FIRST_SEQUENTIAL_PORT = 20000
SEQUENCE_LENGTH = 3000  # mappings before a sequence wraps; a longer one is slow to load
LINUX_UDP_TIMEOUT_S = 30
LINUX_UDP_STREAM_TIMEOUT_S = 120
MAPPING_COUNTER = "inet filter mappings"

_OUTGOING_UDP = 'oifname "wan" meta l4proto udp'
# After translation, a packet's inside source is in one half of its conntrack entry or the other.
_INSIDE_SOURCE = {
    "ct direction original": ("ct original ip saddr", "ct original proto-src"),
    "ct direction reply": ("ct reply ip saddr", "ct reply proto-src"),
}


def replace_table(name: str, *parts: str) -> str:
    """Adding the table first makes deleting it safe; nftables applies the whole script at once."""
    return "\n".join([f"table {name}", f"delete table {name}", f"table {name} {{", *parts, "}"])


def chain(name: str, kind: str, hook: str, priority: int, rules: Sequence[str]) -> str:
    return "\n".join([f"chain {name} {{", f"type {kind} hook {hook} priority {priority};", *rules, "}"])


def sequence_of(nat: Nat) -> list[int]:
    """The public ports of a sequential NAT, in the order that it hands them out."""
    delta = nat.behaviour.delta or 1
    usual = FIRST_SEQUENTIAL_PORT, min(65535, FIRST_SEQUENTIAL_PORT + abs(delta) * (SEQUENCE_LENGTH - 1))
    low, high = nat.ports or usual
    return list(range(low, high + 1, delta) if delta > 0 else range(high, low - 1, delta))


def timeouts(nat: Nat) -> dict[str, int]:
    return {
        "netfilter/nf_conntrack_udp_timeout": nat.lifetime_s or LINUX_UDP_TIMEOUT_S,
        "netfilter/nf_conntrack_udp_timeout_stream": nat.lifetime_s or LINUX_UDP_STREAM_TIMEOUT_S,
    }


def filter_table(nat: Nat) -> str:
    """The stateful firewall, for both families."""
    to_router = ['iifname "wan" ct state new drop']
    forward = [
        "drop" if nat.block_all else "",
        "meta l4proto udp drop" if nat.block_udp else "",
        f"{_OUTGOING_UDP} ct state new ct status ! confirmed counter name mappings",
        "ct status dnat accept",
        'iifname "wan" ct state new drop',
    ]
    # Conntrack reassembles at priority -400.
    fragments = ["ip frag-off & 0x3fff != 0 drop", "exthdr frag exists drop"]
    return replace_table(
        "inet filter",
        "counter mappings {}",
        chain("fragments", "filter", "prerouting", -450, fragments if nat.drop_fragments else []),
        chain("input", "filter", "input", 0, [] if nat.kind is NatKind.LINUX_BARE else to_router),
        chain("forward", "filter", "forward", 0, forward),
    )


def translation_table(nat: Nat, public_ips: Sequence[str]) -> str:
    if nat.kind is NatKind.FIREWALL:
        return replace_table("ip translation")
    memory = f"size 65535; flags dynamic, timeout; timeout {nat.lifetime_s or LINUX_UDP_STREAM_TIMEOUT_S}s;"
    return replace_table(
        "ip translation",
        # Conntrack alone gives a mapping and filter for each destination port. Wider ones need a memory.
        f"map inside_ip {{ type inet_service : ipv4_addr; {memory} }}",
        f"map inside_port {{ type inet_service : inet_service; {memory} }}",
        f"set contacted {{ type ipv4_addr . inet_service; {memory} }}",
        f"map port_for_ip {{ type ipv4_addr . inet_service . ipv4_addr : inet_service; {memory} }}",
        f"set sockets {{ type ipv4_addr . inet_service; {memory} }}",
        chain("inbound", "nat", "prerouting", -100, _inbound(nat, public_ips[0])),
        chain("outbound", "nat", "postrouting", 100, _outbound(nat, public_ips)),
        chain("remember", "filter", "postrouting", 200, _remember(nat)),
    )


def _inbound(nat: Nat, public_ip: str) -> list[str]:
    deliver = "dnat to udp dport map @inside_ip : udp dport map @inside_port"
    rules = [f'iifname "lan" ip daddr {public_ip} meta l4proto udp {deliver}'] if nat.hairpin else []
    if nat.kind is NatKind.RESTRICTED:
        rules.append(f'iifname "wan" ip saddr . udp dport @contacted {deliver}')
    elif nat.kind is NatKind.FULL_CONE and nat.admit_only != ():
        sources = f"ip saddr {{ {', '.join(nat.admit_only)} }}" if nat.admit_only else ""
        rules.append(f'iifname "wan" {sources} meta l4proto udp {deliver}')
    return rules


def _outbound(nat: Nat, public_ips: Sequence[str]) -> list[str]:
    public = public_ips[0]
    if len(public_ips) > 1:
        choices = ", ".join(f"{low} : {public_ips[low % len(public_ips)]}" for low in range(256))
        public = f"@nh,152,8 map {{ {choices} }}"  # by the last byte of the destination
    rules = [f'iifname "lan" oifname "lan" ct status dnat snat to {public_ips[0]}'] if nat.hairpin else []
    behaviour = nat.behaviour
    if behaviour.mapping is Dependence.ADDRESS:
        rules.append(f"{_OUTGOING_UDP} snat to {public} : ip saddr . udp sport . ip daddr map @port_for_ip")
    if nat.preserve_first:
        rules.append(f"{_OUTGOING_UDP} ip saddr . udp sport != @sockets snat to {public}")
    if behaviour.delta:
        ports = sequence_of(nat)
        steps = ", ".join(f"{index} : {port}" for index, port in enumerate(ports))
        rules.append(f"{_OUTGOING_UDP} snat to {public} : numgen inc mod {len(ports)} map {{ {steps} }}")
    elif behaviour.allocation is Allocation.RANDOM:
        block = f" : {nat.ports[0]}-{nat.ports[1]}" if nat.ports else ""
        rules.append(f"{_OUTGOING_UDP} snat to {public}{block} fully-random")
    return [*rules, f'oifname "wan" snat to {public}']


def _remember(nat: Nat) -> list[str]:
    rules = []
    for direction, (ip, port) in _INSIDE_SOURCE.items():
        updates = []
        if nat.hairpin or nat.kind in (NatKind.FULL_CONE, NatKind.RESTRICTED):
            updates += [f"@inside_ip {{ udp sport : {ip} }}", f"@inside_port {{ udp sport : {port} }}"]
        if nat.kind is NatKind.RESTRICTED:
            updates.append("@contacted { ip daddr . udp sport }")
        if nat.behaviour.mapping is Dependence.ADDRESS:
            updates.append(f"@port_for_ip {{ {ip} . {port} . ip daddr : udp sport }}")
        if nat.preserve_first:
            updates.append(f"@sockets {{ {ip} . {port} }}")
        rules += [f"{_OUTGOING_UDP} {direction} update {update}" for update in updates]
    return rules


def link_faults(*, loss: float, drop_icmp: bool) -> str:
    """For a router on the way: random loss, and silence about packets that are too big."""
    too_big = [
        "icmp type destination-unreachable icmp code frag-needed drop",
        "icmpv6 type packet-too-big drop",
    ]
    lose = [f"numgen random mod 10000 < {round(loss * 10000)} drop"]
    return replace_table(
        "inet faults",
        chain("output", "filter", "output", 0, too_big if drop_icmp else []),
        chain("forward", "filter", "forward", 0, lose if loss else []),
    )


def deaf_to(ips: Sequence[str]) -> str:
    rules = [f"{'ip6' if ':' in ip else 'ip'} saddr {ip} drop" for ip in ips]
    return replace_table("inet cut", chain("input", "filter", "input", 0, rules))
