"""`overlay-agent ticket`."""

import json
from pathlib import Path

import click

from overlay_agent.cli.common import json_option, print_secret, state_option
from overlay_agent.daemon.control import client
from peers.ticket import Ticket
from planner.scope import Scope, scope_of


@click.command("ticket")
@state_option
@json_option
def command(state: Path, as_json: bool) -> None:
    """Print a ticket for joining this overlay. It holds the overlay's secret: pass it on privately."""
    client.wait_for_node(state)
    print_ticket(client.ask(state, "ticket"), as_json)


def print_ticket(ticket: str, as_json: bool) -> None:
    if warning := _reach_warning(Ticket.parse(ticket)):
        click.echo(f"Warning: {warning}", err=True)
    print_secret(json.dumps({"ticket": ticket}) if as_json else ticket)


def _reach_warning(ticket: Ticket) -> str | None:
    scopes = [scope_of(address.ip) for seed in ticket.seeds for address in seed.contact.udp]
    if any(seed.names for seed in ticket.seeds) or max(scopes, default=None) is not Scope.PRIVATE:
        return None
    return (
        "This ticket holds only private addresses, so only machines on the same LAN or VPN can join. "
        "For others, forward the hub's port and start it with --advertise."
    )
