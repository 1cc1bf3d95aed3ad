"""From what an operator typed or saved to what the stand-alone server needs."""

import re
import ssl
from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path

from overlay_agent.base.errors import InputError
from overlay_agent.base.host import Network
from overlay_agent.nat.stun_server.standalone import ServerSite
from overlay_agent.system.user_files import read_text
from peers.address_text import HostPort, Transport
from planner.address import Address, Family
from planner.scope import Scope, scope_of

MAX_NAME_BYTES = 508  # RFC 8489 §14.3
_QUOTED = re.compile(r"""(?:"([^"]*)"|'([^']*)'|\u201c([^\u201d]*)\u201d)(?:\s*#.*)?""")
_WILDCARDS = {"": tuple(Family), **{family.wildcard: (family,) for family in Family}}


def has_wildcard(listen: Sequence[HostPort]) -> bool:
    return any(typed.host in _WILDCARDS for typed in listen)


async def plan_sites(
    network: Network, listen: Sequence[HostPort], advertise: Sequence[HostPort]
) -> list[ServerSite]:
    """Two named addresses of one family make a full server. Each address of a wildcard stands alone."""
    for typed in listen:
        if not 0 < typed.port < 65535:
            raise InputError(f"--listen {typed} leaves no room: the port and the next must be 1 to 65535.")
        if typed.transport is Transport.TLS:
            raise InputError("--listen names the UDP and TCP port; for TLS give --tls-cert and --tls-port.")
    if has_wildcard(listen):
        if advertise or not all(typed.host in _WILDCARDS for typed in listen):
            raise InputError("A wildcard cannot go with named addresses; give each --listen its IP address.")
        ips = ["127.0.0.1", *network.local_ips()]
        everywhere = {
            ServerSite((ip,), typed.port, (ip,)): None
            for typed in listen
            for ip in ips
            if Family.of(ip) in _WILDCARDS[typed.host]
        }
        if not everywhere:
            raise InputError("This machine has no IPv6 address; listen on an IPv4 one.")
        return list(everywhere)
    if advertise and len(advertise) != len(listen):
        raise InputError("Give one --advertise for each --listen, in the same order.")
    by_family: dict[Family, list[tuple[Address, str]]] = {}
    for typed, shown in zip_longest(listen, advertise):
        local = Address(await _ip_of(network, typed), typed.port)
        public = local.ip if shown is None else await _ip_of(network, shown)
        if Family.of(public) != local.family or (shown and shown.port_given and shown.port != local.port):
            raise InputError(f"--advertise {shown} must have the family and port of --listen {local}.")
        by_family.setdefault(local.family, []).append((local, public))
    return [_site(addresses) for addresses in by_family.values()]


def _site(addresses: Sequence[tuple[Address, str]]) -> ServerSite:
    local_ips = tuple(local.ip for local, _ in addresses)
    public_ips = tuple(public for _, public in addresses)
    if len(addresses) > 2:
        raise InputError("RFC 5780 uses two addresses; give --listen at most twice for each family.")
    if len(set(local_ips)) < len(addresses) or len(set(public_ips)) < len(addresses):
        raise InputError("The two addresses need different IP addresses; the next port is opened anyway.")
    if len({local.port for local, _ in addresses}) > 1:
        raise InputError("The two addresses must have the same port (RFC 5780 §6); change one --listen.")
    return ServerSite(local_ips, addresses[0][0].port, public_ips)


async def _ip_of(network: Network, typed: HostPort) -> str:
    try:
        ip = typed.host if typed.is_ip else (await network.resolve(typed.host))[0]
    except OSError:
        raise InputError(f"The name {typed.host!r} does not resolve; give an IP address.") from None
    if scope_of(ip) is Scope.UNUSABLE:
        raise InputError(f"{ip} is not the address of one host; name an address of this machine.")
    return ip


def read_passwords(path: Path) -> dict[str, str]:
    """Lines of `name=password`. No message shows a line, since it may hold a password."""
    passwords: dict[str, str] = {}
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        name, _, password = (_value(part) for part in line.partition("="))
        if not name or not password:
            raise InputError(f"{path}, line {number}: expected name=password.")
        if len(name.encode()) > MAX_NAME_BYTES:
            raise InputError(f"{path}, line {number}: the name is over the limit of {MAX_NAME_BYTES} bytes.")
        if passwords.setdefault(name, password) != password:
            raise InputError(f"{path}, line {number}: {name!r} already has another password; keep one.")
    if not passwords:
        raise InputError(f"{path} names no user; write one name=password on each line.")
    return passwords


def _value(text: str) -> str:
    """Without its quotes, and without a comment. A `#` starts one only after a space and outside quotes."""
    quoted = _QUOTED.fullmatch(text.strip())
    if quoted:
        return next(inner for inner in quoted.groups() if inner is not None)
    return re.split(r"\s#", text, maxsplit=1)[0].strip()


def load_certificate(certificate: Path, key: Path | None) -> ssl.SSLContext:
    def no_passphrase() -> str:
        raise InputError(f"{key or certificate} has a passphrase; save the key without one.")

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        context.load_cert_chain(certificate, key, no_passphrase)
    except OSError as error:
        files = f"{certificate} and {key}" if key else certificate
        raise InputError(
            f"Cannot load a PEM certificate and its key from {files} ({error.strerror}); "
            "check --tls-cert and --tls-key."
        ) from None
    return context
