"""What an anonymous report shows in place of names, ids and addresses. Each keeps one stand-in throughout."""

import secrets
from collections.abc import Iterable
from ipaddress import IPv4Network, IPv6Network, ip_address

from overlay_agent.log.query import LoggedNode
from peers.wire.codec import ID_BYTES
from planner.scope import Scope, scope_of

# An address keeps its kind, since explanations depend on it. These ranges lead to nobody.
_RANGES: dict[tuple[int, bool], IPv4Network | IPv6Network] = {
    (4, True): IPv4Network("198.19.0.0/16"),
    (4, False): IPv4Network("10.0.0.0/8"),
    (6, True): IPv6Network("2001:db8::/32"),
    (6, False): IPv6Network("fd00::/8"),
}
_ANYONES = ("0.0.0.0", "::", "127.0.0.1", "::1")


class StandIns:
    def __init__(self, members: Iterable[LoggedNode]) -> None:
        self._members: dict[str, LoggedNode] = {}
        self._real_ids: dict[str, str] = {}
        self._names = {each.name: self.member(each.id).name for each in members}
        self._services: dict[str, str] = {}
        self._ips = {each: each for each in _ANYONES}

    def member(self, real_id: str) -> LoggedNode:
        if (member := self._members.get(real_id)) is None:
            member = LoggedNode(f"node-{len(self._members) + 1}", secrets.token_hex(ID_BYTES))
            self._members[real_id], self._real_ids[member.id] = member, real_id
        return member

    def real(self, member: LoggedNode) -> LoggedNode:
        """Enough of it for a query, which goes by the id."""
        return LoggedNode("", self._real_ids[member.id])

    def name(self, name_or_id: str) -> str:
        """A name that no member has now, such as a former one, gets a stand-in of its own."""
        return self._names.get(name_or_id) or self.member(name_or_id).name

    def service(self, name: str) -> str:
        return self._services.setdefault(name.partition("/")[0], f"service-{len(self._services) + 1}")

    def ip(self, text: str) -> str:
        """Raises ValueError if it is no IP address."""
        if text not in self._ips:
            ip, number = ip_address(text), len(self._ips) - len(_ANYONES) + 1
            if (scope := scope_of(text)) is Scope.LOOPBACK:
                # Built from the number alone, since the text may name an interface.
                self._ips[text] = str(type(ip)(int(ip)))
            else:
                network = _RANGES[ip.version, scope is Scope.PUBLIC]
                self._ips[text] = str(network[number % network.num_addresses])
        return self._ips[text]

    def address(self, text: str) -> str:
        """Raises ValueError unless it is an IP address and a port. The port stays."""
        host, _, port = text.rpartition(":")
        ip = self.ip(host.strip("[]"))
        return f"[{ip}]:{int(port)}" if ":" in ip else f"{ip}:{int(port)}"
