"""`overlay-agent check`: what kind of NAT this host is behind, and what that means."""

import os
import shutil
import sys
import textwrap
from pathlib import Path
from typing import Any

import click

from overlay_agent.base.errors import InputError, OverlayError
from overlay_agent.cli.common import (
    address_type,
    format_table,
    from_variable,
    json_option,
    print_json,
    safe_text,
    state_option,
)
from overlay_agent.nat.discovery.meaning import consequence, findings
from peers.address_text import STUN_PORT, HostPort
from planner.profile_json import profile_from_json

PASSWORD_VARIABLE = "OVERLAY_AGENT_STUN_PASSWORD"
MAX_CREDENTIAL_BYTES = 508  # RFC 8489 §14.3

_Reports = list[dict[str, Any]]


class _Progress:
    """Standard error: one line that is rewritten in a terminal, and a line for each step elsewhere."""

    def __init__(self, *, shown: bool) -> None:
        self._shown = shown
        self._terminal = sys.stderr.isatty()

    def step(self, text: str) -> None:
        if self._terminal:
            room = shutil.get_terminal_size().columns - 4
            click.echo(f"\r\x1b[K{safe_text(text)[:room]}...", err=True, nl=False)
        elif self._shown:
            click.echo(f"{safe_text(text)}...", err=True)

    def packet(self, text: str) -> None:
        self.clear()
        click.echo(safe_text(text), err=True)

    def clear(self) -> None:
        if self._terminal:
            click.echo("\r\x1b[K", err=True, nl=False)


@click.command("check")
@click.argument("servers", nargs=-1, type=address_type(STUN_PORT), metavar="[SERVER]...")
@click.option("--all", "extras", is_flag=True, help="Add hairpinning, fragments, the ALG and the path MTU.")
@click.option("--lifetime", is_flag=True, help="Add the binding lifetime, which takes minutes.")
@click.option("--user", metavar="NAME", help="The user name, for servers that want credentials.")
@click.option(
    "--password", **from_variable(PASSWORD_VARIABLE), show_envvar=True, help="That user's password."
)
@click.option(
    "--ca-file",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Trust these PEM certificates for stuns: servers.",
)
@click.option("-v", "--verbose", is_flag=True, help="Show each request and reply, on standard error.")
@state_option
@json_option
def command(
    servers: tuple[HostPort, ...],
    extras: bool,
    lifetime: bool,
    user: str | None,
    password: str | None,
    ca_file: Path | None,
    verbose: bool,
    state: Path,
    as_json: bool,
) -> None:
    """Find what kind of NAT this host is behind, and what that means.

    A SERVER is host, host:port, or a stun: or stuns: URI. With none, the running node asks its peers.
    The exit status is 1 when no server answers.
    """
    if (user is not None or ca_file) and not servers:
        raise InputError(
            "--user and --ca-file are for a SERVER; name one, or leave them out to ask the peers."
        )
    if (user is None) != (password is None) and (
        user is not None or password != os.environ.get(PASSWORD_VARIABLE)
    ):
        raise InputError(f"Give --user together with --password or {PASSWORD_VARIABLE}.")
    for text in (user or "", password or ""):
        if not text.isprintable() or len(text.encode()) > MAX_CREDENTIAL_BYTES:
            raise InputError(
                f"A user name or password must be printable, and at most {MAX_CREDENTIAL_BYTES} bytes."
            )
    progress = _Progress(shown=not as_json)
    try:
        if sys.stderr.isatty():
            progress.step("testing mapping and filtering")
        if servers:
            login = (user, password or "") if user is not None else None
            reports = _ask_servers(servers, extras, lifetime, login, ca_file, verbose, progress)
        else:
            reports = _ask_node(state, extras, lifetime, verbose, progress)
    finally:
        progress.clear()
    if as_json:
        print_json({**reports[0], "others": reports[1:]})
    else:
        click.echo("\n\n".join(map(_for_people, reports)))
    if not any(report["mapped"] for report in reports):
        raise OverlayError(f"Nothing was measured: {reports[0]['unknown']['mapped']}. {_next_step(servers)}")


def _next_step(servers: tuple[HostPort, ...]) -> str:
    return "Check the address, or try another server." if servers else "Name a STUN server to test against."


def _ask_servers(
    servers: tuple[HostPort, ...],
    extras: bool,
    lifetime: bool,
    login: tuple[str, str] | None,
    ca_file: Path | None,
    verbose: bool,
    progress: _Progress,
) -> _Reports:
    # Imported here, since asking a node needs none of them.
    import trio

    from overlay_agent.nat.discovery.discover import Options, discover
    from overlay_agent.nat.discovery.packet_text import describe_packet
    from overlay_agent.netcheck.stun_login import StunCredentials
    from overlay_agent.system.host import open_system_host

    async def run() -> _Reports:
        start = trio.current_time()
        options = Options(
            extras=extras,
            lifetime=lifetime,
            credentials=StunCredentials(*login) if login else None,
            ca_file=ca_file,
            progress=progress.step,
            trace=(lambda packet: progress.packet(describe_packet(packet, start))) if verbose else None,
        )
        async with open_system_host() as host:
            return [report.to_json() for report in await discover(host, servers, options)]

    return trio.run(run)


def _ask_node(state: Path, extras: bool, lifetime: bool, verbose: bool, progress: _Progress) -> _Reports:
    from overlay_agent.daemon.control.client import NoNodeError, call

    reports: _Reports = []
    try:
        with call(state, "check", extras=extras, lifetime=lifetime, verbose=verbose) as connection:
            for reply in connection:
                if "progress" in reply:
                    progress.step(reply["progress"])
                elif "packet" in reply:
                    progress.packet(reply["packet"])
                else:
                    reports = reply["reports"]
    except NoNodeError:
        raise OverlayError(
            f"No node is running on {state}; name a STUN server, as in 'overlay-agent check HOST', "
            "or start a node with 'overlay-agent run'."
        ) from None
    return reports


def _for_people(report: dict[str, Any]) -> str:
    profile = profile_from_json(report)
    against = f", against {', '.join(report['servers'])}" if report["servers"] else ""
    heading = f"IPv{report['family']} over {report['transport'].upper()}{against}: "
    lines = [heading + click.style(profile.type, bold=True)]
    lines += textwrap.wrap(consequence(profile), min(100, shutil.get_terminal_size().columns))
    lines += ["", textwrap.indent(format_table(findings(profile)), "  ")]
    if report["notes"]:
        lines += ["", *(f"Note: {safe_text(note)}." for note in report["notes"])]
    return "\n".join(lines)
