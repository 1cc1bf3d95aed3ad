"""Reaching a supernode through an HTTP proxy's CONNECT."""

import re
from base64 import b64encode
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from ipaddress import ip_address, ip_network
from urllib.parse import unquote_to_bytes

import trio
from attrs import evolve, field, frozen

from overlay_agent.base.host import Network
from overlay_agent.base.sockets import TcpConnection
from peers.address_text import HostPort, parse_address
from peers.ticket import HostName
from planner.address import Address
from planner.errors import InputError
from planner.scope import Scope, scope_of

DEFAULT_PORT = 80
MAX_ADDRESSES_TRIED = 4
_URL = re.compile(r"(?:(?P<scheme>[a-z][a-z0-9+]*)://)?(?:(?P<login>.*)@)?(?P<place>[^/@]*)/?", re.IGNORECASE)
_ADVICE = {
    403: "; many proxies allow only port 443, so let a supernode listen there too",
    407: "; put the right user:password@ in HTTPS_PROXY",
}


@frozen
class Proxy:
    place: HostPort
    authorization: str | None = field(default=None, repr=False)
    # The entries of NO_PROXY: names with all below them, addresses, networks and "*".
    bypass: tuple[str, ...] = ()

    def __str__(self) -> str:
        return str(self.place)

    def serves(self, ip: str, names: Sequence[HostName] = ()) -> bool:
        """Whether a host with this address and these names is reached through the proxy."""
        if scope_of(ip) is Scope.LOOPBACK or "*" in self.bypass:
            return False
        for entry in self.bypass:
            domain = "." + entry.lower().strip("*.")
            if any(f".{name.host}".endswith(domain) for name in names):
                return False
            with suppress(ValueError):
                if ip_address(ip) in ip_network(entry.strip("[]"), strict=False):
                    return False
        return True


def parse_proxy(text: str) -> Proxy:
    """Reads `[http://][user:password@]host[:port]`. No error repeats the text: it may hold a password."""
    url = _URL.fullmatch(text.strip().strip("\"'"))
    if url and (url["scheme"] or "http").lower() != "http":
        raise InputError(f"HTTPS_PROXY names a {url['scheme']}:// proxy, but only http:// ones can be used.")
    place = None
    with suppress(InputError):
        place = parse_address(url["place"], DEFAULT_PORT) if url else None
    if not url or not place or not place.host or not place.port:
        raise InputError("HTTPS_PROXY is not a proxy's address; write http://[user:password@]host:port.")
    authorization = None
    if login := url["login"]:
        secret = unquote_to_bytes((login if ":" in login else login + ":").encode(errors="surrogateescape"))
        authorization = "Basic " + b64encode(secret).decode()
    return Proxy(place, authorization)


def choose_proxy(
    configured: Proxy | None, environ: Mapping[str, str], warn: Callable[[str], object]
) -> Proxy | None:
    """HTTPS_PROXY goes over the `proxy` key, and NO_PROXY holds for both. As in curl, lower case wins."""
    proxy = configured
    if text := (environ.get("https_proxy") or environ.get("HTTPS_PROXY") or "").strip():
        try:
            proxy = parse_proxy(text)
        except InputError as error:
            # It was probably set for other programs, and most nodes never need it.
            warn(f"{error} The node goes on without it.")
    no_proxy = environ.get("no_proxy") or environ.get("NO_PROXY") or ""
    return proxy and evolve(proxy, bypass=tuple(no_proxy.replace(",", " ").split()))


async def open_tunnel(network: Network, proxy: Proxy, remote: str) -> tuple[TcpConnection, bytes]:
    """A connection that leads to `host:port`, and what has already come through it. Raises OSError."""
    from overlay_agent.base import http  # few nodes have a proxy, and h11 is slow to load

    connection = await _connect(network, proxy.place)
    try:
        login = {"Proxy-Authorization": proxy.authorization} if proxy.authorization else {}
        response = await http.exchange(connection.stream, "CONNECT", remote, {"Host": remote} | login)
        if not 200 <= response.status < 300:
            raise OSError(f"it answered {response.status}{_ADVICE.get(response.status, '')}")
    except BaseException:
        await trio.aclose_forcefully(connection.stream)
        raise
    return connection, response.body


async def _connect(network: Network, place: HostPort) -> TcpConnection:
    failure = OSError("its name has no address")
    for ip in [place.host] if place.is_ip else (await network.resolve(place.host))[:MAX_ADDRESSES_TRIED]:
        try:
            return await network.connect_tcp(Address(ip, place.port))
        except OSError as error:
            failure = error
    raise failure
