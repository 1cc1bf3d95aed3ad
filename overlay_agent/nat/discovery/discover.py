"""Discovery against dedicated servers, with no node."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import trio
from attrs import frozen

from overlay_agent.base.errors import InputError, OverlayError
from overlay_agent.base.host import Host
from overlay_agent.nat.discovery.meaning import nat_to_json
from overlay_agent.nat.discovery.resolve import resolve_server
from overlay_agent.nat.discovery.servers import Server
from overlay_agent.nat.discovery.survey import NatSurvey, Progress
from overlay_agent.netcheck.stun_client import Client, Pacer, Trace
from overlay_agent.netcheck.stun_login import StunCredentials
from peers.address_text import HostPort, Transport
from planner.address import Address, Family
from planner.findings import unmeasured, with_reason
from planner.profile import NatProfile, NatType
from planner.scope import Scope, scope_of

MAX_SERVERS = 8


@frozen(kw_only=True)
class Options:
    # Hairpinning, fragments, the ALG and the path MTU.
    extras: bool = False
    lifetime: bool = False
    credentials: StunCredentials | None = None
    # Certificates to trust for TLS, in place of the system's.
    ca_file: Path | None = None
    progress: Progress = lambda text: None
    trace: Trace | None = None


@frozen(kw_only=True)
class CheckReport:
    """The findings for one address family and transport."""

    family: Family
    transport: Transport = Transport.UDP
    profile: NatProfile
    servers: tuple[Address, ...] = ()
    notes: tuple[str, ...] = ()

    def to_json(self) -> dict[str, Any]:
        return {
            **nat_to_json(self.profile),
            "family": self.family.value,
            "transport": self.transport.value,
            "servers": list(map(str, self.servers)),
            "notes": list(self.notes),
        }

    @property
    def rank(self) -> tuple[bool, bool, bool, int]:
        """Sorts first the one that a reader most likely wants."""
        profile = self.profile
        over_udp = self.transport is Transport.UDP
        return profile.mapped is None, not over_udp, profile.type is NatType.UNKNOWN, self.family


async def discover(
    host: Host, servers: Sequence[HostPort], options: Options | None = None
) -> list[CheckReport]:
    """One report for each family and transport that the servers have, the most telling first.

    Raises InputError for a server that cannot be one, and OverlayError if no name resolves.
    """
    check_servers(servers)
    options = options or Options()
    groups: dict[tuple[Family, Transport], dict[Address, str]] = {}
    notes = []
    for server in dict.fromkeys(servers):
        try:
            for address in await resolve_server(host, server):
                groups.setdefault((address.family, server.transport), {})[address] = server.host
        except OSError as error:
            notes.append(f"the name {server.host} could not be resolved ({error.strerror or error})")
    if not groups:
        raise OverlayError(f"There is no server to ask: {'; '.join(notes)}. Check the spelling and your DNS.")
    pacer = Pacer(host.clock)
    tls = _tls_context(options.ca_file) if any(kind is Transport.TLS for _, kind in groups) else None
    reports: list[CheckReport] = []

    async def survey_group(family: Family, transport: Transport, names: Mapping[Address, str]) -> None:
        usable = widest(list(names))
        remarks = notes + [
            f"{each} was left out, as it is nearer than the rest" for each in names if each not in usable
        ]
        local_ip = host.network.source_ip(usable[0].ip) if usable else None
        try:
            if local_ip is None:
                profile = unmeasured(f"this host has no IPv{family} route to {next(iter(names)).ip}")
            elif transport is Transport.UDP:
                with Client(
                    host, local_ip, credentials=options.credentials, pacer=pacer, trace=options.trace
                ) as client:
                    survey = NatSurvey(client, [Server(primary=address) for address in usable])
                    await survey.classify()
                    await add_slow_tests(survey, options)
                profile, remarks = survey.profile, remarks + survey.notes
            else:
                from overlay_agent.nat.discovery.over_tcp import UDP_ONLY, TcpSurvey

                over_tcp = TcpSurvey(
                    host,
                    local_ip,
                    tls=tls if transport is Transport.TLS else None,
                    credentials=options.credentials,
                    pacer=pacer,
                    trace=options.trace,
                )
                profile = await over_tcp.run({each: names[each] for each in usable}, extras=options.extras)
                profile = with_reason(profile, "lifetime_s", UDP_ONLY) if options.lifetime else profile
                remarks += over_tcp.notes
        except OSError as error:
            profile = unmeasured(no_socket(error))
        reports.append(
            CheckReport(
                family=family,
                transport=transport,
                profile=profile,
                servers=tuple(usable),
                notes=tuple(remarks),
            )
        )

    # Families cross different NATs. Transports may share one's counter of ports, so they take turns.
    async def survey_family(family: Family) -> None:
        for transport in Transport:
            if names := groups.get((family, transport)):
                await survey_group(family, transport, names)

    async with trio.open_nursery() as nursery:
        for family in Family:
            nursery.start_soon(survey_family, family)
    return sorted(reports, key=lambda report: report.rank)


async def add_slow_tests(survey: NatSurvey, options: Options) -> None:
    if options.extras:
        await survey.add_extras(options.progress)
    if options.lifetime:
        await survey.add_lifetime(options.progress)


def check_servers(servers: Sequence[HostPort]) -> None:
    """Raises InputError."""
    if len(servers) > MAX_SERVERS:
        raise InputError(f"{len(servers)} STUN servers are too many; name at most {MAX_SERVERS}.")
    for server in servers:
        if not server.host:
            raise InputError(f"The STUN server {server} has no host; write host:port.")
        if not server.port or (server.is_ip and scope_of(server.host) is Scope.UNUSABLE):
            raise InputError(f"No STUN server can be at {server}; name one host and a port above 0.")


def widest(addresses: Sequence[Address]) -> list[Address]:
    """A server on our side of the NAT sees no NAT, so it counts only where there is no other."""
    scope = max((scope_of(each.ip) for each in addresses), default=Scope.UNUSABLE)
    return [each for each in addresses if scope_of(each.ip) is scope and scope is not Scope.UNUSABLE]


def no_socket(error: OSError) -> str:
    return f"no socket could be opened ({error.strerror or error})"


def _tls_context(ca_file: Path | None) -> Any:
    import ssl

    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        cause = "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(f"The certificates in {ca_file} cannot be read: {cause}.") from None
