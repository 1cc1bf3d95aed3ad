"""`overlay-agent run`."""

import logging
import os
import signal
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

import click
import trio
from click.core import ParameterSource

from overlay_agent.apps.forwarding.spec import parse_exposure, parse_forward
from overlay_agent.base.decisions import Decision, Kind
from overlay_agent.cli.common import FILE, FOLDER, Parsed, from_variable, own_state_option, safe_text
from overlay_agent.cli.console import Console
from overlay_agent.daemon import config
from overlay_agent.daemon.control.operators import parse_operator
from overlay_agent.daemon.control.process import NodeProcess
from overlay_agent.daemon.running import running_node
from overlay_agent.daemon.views import NOT_JOINED, SLOW_JOIN_S
from overlay_agent.node import NodeCore
from overlay_agent.system.native import NATIVE
from overlay_agent.system.role_policy import as_policy
from overlay_agent.system.ticket_source import load_ticket
from peers.record import check_name
from planner.role import PolicyFunction, RoleSetting

# Decisions about the node itself. Those about each peer would flood a supernode's output.
_SHOWN = (Kind.NODE, Kind.NAT, Kind.ROLE, Kind.HOME, Kind.PORT_MAPPING)


def _setting(flag: str, metavar: str | None, text: str, **options: Any) -> Callable[[Any], Any]:
    variable = "OVERLAY_AGENT_" + flag.partition("/")[0].removeprefix("--").replace("-", "_").upper()
    return click.option(flag, metavar=metavar, help=text, default=None, **from_variable(variable), **options)


@click.command(
    "run",
    epilog="Each option but --check, --verbose and --role-policy has an environment variable, such as "
    "OVERLAY_AGENT_JOIN. Flags go over the environment, and that over the config file.",
)
@_setting(
    "--listen",
    "ADDR",
    "Where to listen: one address of each family. By default everywhere, on the last run's port.",
    type=Parsed("address", config.parse_listen),
    multiple=True,
)
@_setting(
    "--advertise",
    "ADDR",
    "A DNS name or forwarded port that leads here. It goes into tickets.",
    type=Parsed("address", config.parse_advertise),
    multiple=True,
)
@_setting(
    "--join",
    "TICKET",
    "A ticket or an invitation, a file that holds it, or - for standard input. Needed only the first time.",
    type=Parsed("ticket", load_ticket),
)
@_setting(
    "--closed", None, "Found a closed overlay: nodes join by invitation, and can be removed.", is_flag=True
)
@_setting("--name", "NAME", "What peers call this node. It is remembered.", type=Parsed("name", check_name))
@_setting(
    "--stun",
    "SERVER",
    "A STUN server to test the NAT against, besides the peers.",
    type=Parsed("address", config.parse_stun),
    multiple=True,
)
@_setting(
    "--role",
    None,
    "By default auto: measurements decide.",
    type=click.Choice(RoleSetting, case_sensitive=False),
)
@_setting(
    "--expose",
    "SERVICE=HOST:PORT",
    "Let peers reach a local port. Add /udp for UDP, and @PEER,PEER to admit only those.",
    type=Parsed("service", parse_exposure),
    multiple=True,
)
@_setting(
    "--forward",
    "[HOST:]PORT=PEER:SERVICE",
    "Keep a local port joined to a peer's service. Add /udp for UDP.",
    type=Parsed("forward", parse_forward),
    multiple=True,
)
@_setting(
    "--operator",
    "USER",
    "Let this local user, or :GROUP, use the node.",
    type=Parsed("operator", parse_operator),
    multiple=True,
)
@_setting("--socket-folder", "DIR", "Take commands with --state DIR too.", type=FOLDER)
@click.option(
    "--role-policy",
    "policy",
    type=Parsed("policy", as_policy),
    metavar="FILE.py:FUNCTION",
    help="A function of your own that decides the role. The built-in one is called default.",
)
@_setting(
    "--label",
    "KEY=VALUE",
    "Something that a role policy of your own may read. It goes over that key of the file's [labels].",
    type=Parsed("label", config.parse_label),
    multiple=True,
)
@_setting("--port-mapping/--no-port-mapping", None, "Ask the router for a port, by PCP, NAT-PMP or UPnP.")
@_setting(
    "--metrics",
    "ADDR",
    "Serve Prometheus metrics here. :PORT is on loopback.",
    type=Parsed("address", config.parse_metrics),
)
@click.option(
    "--config",
    "file",
    type=FILE,
    **from_variable("OVERLAY_AGENT_CONFIG"),
    metavar="FILE",
    help=f"A TOML file of settings. By default {config.FILE_NAME} in the state folder, if it is there.",
)
@click.option("--verbose", "-v", is_flag=True, help="Show every decision, those about single peers too.")
@click.option("--check", is_flag=True, help="Only check the settings, and exit.")
@own_state_option
def command(
    state: Path, file: Path | None, verbose: bool, check: bool, policy: PolicyFunction | None, **flags: Any
) -> None:
    """Run a node in the foreground. Without --join or earlier state, it founds an overlay."""
    flags["labels"] = dict(flags.pop("label") or ())
    source = config.ConfigSource(
        file=file or state / config.FILE_NAME,
        optional=file is None,
        flags={key: value for key, value in flags.items() if value not in (None, ())},
    )
    chosen = source.with_flags(source.read_file())
    if check:
        read = f"{source.file} and the flags" if os.path.exists(source.file) else "the flags"
        click.echo(safe_text(f"The settings in {read} are valid."))
        return
    if click.get_current_context().get_parameter_source("state") is ParameterSource.DEFAULT:
        state = chosen.state or state
    os.umask(0o077)
    NATIVE.raise_open_file_limit()  # punching, TCP clients and forwarded connections each take hundreds
    with closing(Console()) as console:
        logging.getLogger().addHandler(console)
        trio.run(_run, source, chosen, state, console, verbose, policy)


async def _run(
    source: config.ConfigSource,
    chosen: config.Config,
    state: Path,
    console: Console,
    verbose: bool,
    policy: PolicyFunction | None,
) -> None:
    process = NodeProcess(source, chosen)

    async def stop_on_signal() -> None:
        await anext(signals)
        process.stopping.set()

    def show(decision: Decision) -> None:
        if verbose or decision.kind in _SHOWN:
            console.show(decision)

    stop_signals = NATIVE.stop_signals()
    for number in stop_signals:
        # What the receiver puts back as it closes, so that a repeated signal spoils no clean stop.
        signal.signal(number, lambda *_: None)
    with trio.open_signal_receiver(*stop_signals) as signals:
        async with (
            running_node(
                chosen.settings,
                state,
                upkeep=chosen.upkeep,
                sinks=[show],
                role_policy=policy,
                process=process,
            ) as node,
            trio.open_nursery() as nursery,
        ):
            console.say(
                "node", safe_text(f"This is {node.name}, id {node.id.hex()}, with its state in {state}.")
            )
            nursery.start_soon(_report_joining, node, console)
            nursery.start_soon(stop_on_signal)
            await process.stopping.wait()
            console.say("node", "Stopping.")
            nursery.cancel_scope.cancel()


async def _report_joining(node: NodeCore, console: Console) -> None:
    with trio.move_on_after(SLOW_JOIN_S):
        await node.wait_joined()
    if not node.joined:
        cause = node.why_refused or f"{NOT_JOINED} The node keeps trying."
        console.say("warning", safe_text(cause))
        await node.wait_joined()
    credentials = node.trust.credentials
    command = "invite" if credentials.is_admin else None if credentials.is_closed else "ticket"
    advice = f"'overlay-agent {command}' prints what others need to join; " if command else ""
    console.say("node", f"Ready. {advice}Ctrl-C stops.")
