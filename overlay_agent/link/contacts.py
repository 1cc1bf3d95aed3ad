"""Where a socket has sent lately: a packet through a hole that we opened proves nothing."""

from planner.address import Address

# Between two calls of `age`. More make it forget sooner.
MAX_CONTACTS = 50_000


class Contacts:
    """Each address lasts for one to two calls of `age`."""

    __slots__ = ("_count", "_old", "_young")

    def __init__(self) -> None:
        # For each IP address, a character for each port. A search tries thousands, at two bytes each.
        self._young: dict[str, str] = {}
        self._old: dict[str, str] = {}
        self._count = 0

    def add(self, address: Address) -> None:
        ip, port = address[0], chr(address[1])
        if port not in (ports := self._young.get(ip, "")):
            self._young[ip] = ports + port
            self._count += 1
            if self._count > MAX_CONTACTS:
                self.age()

    def __contains__(self, address: Address) -> bool:
        return any(chr(address.port) in each.get(address.ip, "") for each in (self._young, self._old))

    def has_ip(self, ip: str) -> bool:
        return ip in self._young or ip in self._old

    def age(self) -> None:
        self._old, self._young, self._count = self._young, {}, 0
