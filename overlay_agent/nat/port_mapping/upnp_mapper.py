"""UPnP IGD: search for the router's description, then call its WAN connection service."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from ipaddress import IPv4Address

import trio

from overlay_agent.base import http
from overlay_agent.base.host import Host
from overlay_agent.nat.port_mapping.mapper import (
    Lease,
    MappingError,
    NoOutsideAddressError,
    RouterSilentError,
    ask,
    refusal,
)
from peers.port_mapping import upnp
from peers.port_mapping.errors import MalformedReplyError
from planner.address import Address
from planner.scope import Scope, scope_of

HTTP_TIMEOUT_S = 4.0
ADD_TRIES = 5  # another port, or a lease without an end, as the router's refusals suggest
DESCRIPTION = "overlay-agent"  # what the router's own page shows


class _FaultError(MappingError):
    def __init__(self, code: int) -> None:
        super().__init__(str(refusal(upnp.Fault, code)))
        self.code = code


class UpnpMapper:
    name = "upnp"

    def __init__(self, host: Host, gateway: str, internal: Address) -> None:
        self._host = host
        self._gateway = gateway
        self._internal = internal
        self._service: upnp.WanService | None = None
        self._port = internal.port
        self._added = False
        self._outside = ""

    async def map(self, lifetime_s: int, *, renewing: bool) -> Lease:
        service, self._outside = await self._connection()
        lost = self._added and not await self._still_ours(service)
        await self._add(service, lifetime_s)
        return Lease(Address(self._outside, self._port), lifetime_s, restarted=lost)

    async def stands(self) -> bool:
        service, ip = await self._connection()
        return ip == self._outside and await self._still_ours(service)

    async def unmap(self) -> None:
        # Deletion goes by external port alone, and that may have passed to another host.
        if self._service and self._added and await self._still_ours(self._service):
            await self._call(self._service, "DeletePortMapping", self._entry())
        self._added = False

    async def _connection(self) -> tuple[upnp.WanService, str]:
        """The service that is online, and its outside address."""
        if self._service:
            # A restarted router may serve from another port, and another of its lines may have come up.
            with suppress(MappingError):
                if scope_of(ip := await self._outside_ip(self._service)) is Scope.PUBLIC:
                    return self._service, ip
        services = await self._services()
        failure = MappingError("the router offers no service that maps ports")
        found: list[tuple[bool, bool, upnp.WanService, str]] = []
        for service in services:
            try:
                ip = await self._outside_ip(service)
                connected = len(services) == 1 or await self._is_connected(service)
                found.append((connected, scope_of(ip) is Scope.PUBLIC, service, ip))
            except MappingError as error:
                failure = error
        if not found:
            raise failure
        _, _, self._service, ip = max(found, key=lambda each: each[:2])
        return self._service, ip

    async def _services(self) -> list[upnp.WanService]:
        failure: MappingError | None = None
        for device in upnp.GATEWAY_DEVICES:
            # Some routers answer only the one search, and some only the other.
            targets = (Address(self._gateway, upnp.SEARCH_PORT), upnp.SEARCH_GROUP)
            searches = {to: upnp.encode_search(to, device) for to in targets}
            read = partial(upnp.decode_search_reply, gateway_ip=self._gateway)
            try:
                location = await ask(self._host.network, self._internal.ip, self._gateway, searches, read)
                return upnp.decode_description((await self._fetch("GET", location, {})).body, location)
            except MalformedReplyError as error:
                failure = MappingError(f"the router's description is of no use ({error})")
            except MappingError as error:
                failure = failure or error
        assert failure
        raise failure

    async def _is_connected(self, service: upnp.WanService) -> bool:
        """A line that is down may still show its last address. One that does not say counts as up."""
        with suppress(_FaultError):
            return (await self._call(service, "GetStatusInfo", {})).get(
                "NewConnectionStatus", "Connected"
            ) == "Connected"
        return True

    async def _outside_ip(self, service: upnp.WanService) -> str:
        values = await self._call(service, "GetExternalIPAddress", {})
        with suppress(ValueError):
            ip = str(IPv4Address(values.get("NewExternalIPAddress", "")))
            if scope_of(ip) is not Scope.UNUSABLE:
                return ip
        raise NoOutsideAddressError

    async def _still_ours(self, service: upnp.WanService) -> bool:
        try:
            values = await self._call(service, "GetSpecificPortMappingEntry", self._entry())
        except _FaultError as fault:
            return fault.code != upnp.Fault.NO_SUCH_ENTRY  # any other fault: it cannot tell
        owner = values.get("NewInternalClient"), values.get("NewInternalPort")
        return owner == (self._internal.ip, str(self._internal.port))

    async def _add(self, service: upnp.WanService, lifetime_s: int) -> None:
        lease_s = lifetime_s
        for tries_left in reversed(range(ADD_TRIES)):
            target = {
                "NewInternalPort": self._internal.port,
                "NewInternalClient": self._internal.ip,
                "NewEnabled": 1,
                "NewPortMappingDescription": DESCRIPTION,
                "NewLeaseDuration": lease_s,
            }
            self._added = True  # even if we are cancelled before the reply
            try:
                await self._call(service, "AddPortMapping", self._entry() | target)
            except _FaultError as fault:
                self._added = False
                if tries_left and lease_s and fault.code in upnp.LEASE_FAULTS:
                    lease_s = 0
                elif tries_left and fault.code == upnp.Fault.PORT_IN_USE:
                    self._port = self._host.rng.randrange(1024, 65536)
                else:
                    raise
            else:
                return

    def _entry(self) -> dict[str, object]:
        return {"NewRemoteHost": "", "NewExternalPort": self._port, "NewProtocol": "UDP"}

    async def _call(
        self, service: upnp.WanService, action: str, arguments: Mapping[str, object]
    ) -> dict[str, str]:
        headers = {"Content-Type": 'text/xml; charset="utf-8"', "SOAPAction": f'"{service.type}#{action}"'}
        body = upnp.encode_call(service.type, action, arguments)
        response = await self._fetch("POST", service.control, headers, body)
        values = {}
        with suppress(MalformedReplyError):
            values = upnp.decode_values(response.body)
        if response.status != 200:
            code = values.get("errorCode", "")
            raise _FaultError(int(code) if code.isdecimal() and len(code) <= 4 else response.status)
        return values

    async def _fetch(
        self, method: str, url: upnp.Url, headers: dict[str, str], body: bytes = b""
    ) -> http.HttpResponse:
        headers = {"Host": str(url.server), "Connection": "close"} | headers
        try:
            with trio.fail_after(HTTP_TIMEOUT_S):
                connection = await self._host.network.connect_tcp(url.server, Address(self._internal.ip, 0))
                async with connection.stream:
                    return await http.exchange(connection.stream, method, url.path, headers, body)
        except trio.TooSlowError:
            raise RouterSilentError(f"its web server at {url.server} did not answer") from None
        except OSError as error:
            raise RouterSilentError(f"its web server at {url.server} failed ({error})") from error
