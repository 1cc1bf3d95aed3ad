"""Cables, addresses and routes, collected so that each namespace needs one run of `ip`."""

from collections import defaultdict

from sims.lab.namespace import Namespace, Namespaces

_EVERY_NAMESPACE = {
    # Addresses must work at once, and a new namespace may inherit strict settings from the machine.
    "ipv6/conf/all/accept_dad": 0,
    "ipv6/conf/default/accept_dad": 0,
    "ipv4/conf/all/rp_filter": 0,
    "ipv4/conf/default/rp_filter": 0,
    "bridge/bridge-nf-call-iptables": 0,
    "bridge/bridge-nf-call-ip6tables": 0,
}


class Wiring:
    def __init__(self, namespaces: Namespaces) -> None:
        self._namespaces = namespaces
        self._cables: list[str] = []
        self._commands: defaultdict[Namespace, list[str]] = defaultdict(list)

    def machine(self, name: str, *, ipv6: bool, router: bool = False) -> Namespace:
        namespace = self._namespaces.create(name)
        namespace.sysctl(
            _EVERY_NAMESPACE
            | {
                "ipv4/ip_forward": int(router),
                "ipv6/conf/all/forwarding": int(router),
                "ipv6/conf/default/disable_ipv6": int(not ipv6),
            }
        )
        self.add(namespace, "link set lo up")
        return namespace

    def add(self, namespace: Namespace, *commands: str) -> None:
        self._commands[namespace] += commands

    def bridge(self, namespace: Namespace, name: str) -> None:
        # A bridge otherwise borrows a port's hardware address, and changes it as ports come and go.
        self.add(
            namespace,
            f"link add {name} address 02:00:00:00:00:01 type bridge mcast_snooping 0",
            f"link set {name} up",
        )

    def cable(self, a: Namespace, a_name: str, b: Namespace, b_name: str, mtu: int = 1500) -> None:
        self._cables.append(
            f"link add {a_name} mtu {mtu} netns {a.path} "
            f"type veth peer name {b_name} mtu {mtu} netns {b.path}"
        )
        self.add(a, f"link set {a_name} up")
        self.add(b, f"link set {b_name} up")

    def address(self, namespace: Namespace, device: str, *prefixes: str) -> None:
        self.add(namespace, *(f"address add {prefix} dev {device}" for prefix in prefixes))

    def route(self, namespace: Namespace, to: str, via: str, device: str) -> None:
        self.add(namespace, f"route add {to} via {via} dev {device} onlink")

    def apply(self) -> None:
        if self._cables:
            next(iter(self._commands)).ip(self._cables)
        for namespace, commands in self._commands.items():
            namespace.ip(commands)
