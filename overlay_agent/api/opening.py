"""The two ways onto the real network: with a node, and without."""

import os
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from contextlib import asynccontextmanager
from typing import Literal, TypeVar

import trio

from overlay_agent.api.loops import require_trio
from overlay_agent.api.node import Node
from overlay_agent.apps.forwarding.spec import parse_exposure
from overlay_agent.base.errors import InputError, PeerUnreachableError
from overlay_agent.daemon.config import (
    Config,
    parse_advertise,
    parse_listen,
    parse_stun,
    read_config,
    with_mapping,
)
from overlay_agent.daemon.running import running_node
from overlay_agent.log.recent import RecentDecisions
from overlay_agent.nat.discovery import discover as discovery
from overlay_agent.system.host import open_system_host
from overlay_agent.system.paths import user_path
from overlay_agent.system.role_policy import as_policy
from overlay_agent.system.ticket_source import load_ticket
from peers.trust.denial import Denial
from planner.profile import NatProfile
from planner.role import PolicyFunction, RoleSetting

# Seconds. Time enough to find UDP blocked and to come in by TCP.
JOIN_TIMEOUT = 30.0

T = TypeVar("T")


@asynccontextmanager
async def open_node(
    *,
    name: str | None = None,
    join: str | None = None,
    state: str | os.PathLike[str] | None = None,
    listen: str | Iterable[str] | None = None,
    advertise: str | Iterable[str] | None = None,
    role: Literal["auto", "client", "supernode"] | None = None,
    stun: str | Iterable[str] | None = None,
    expose: str | Iterable[str] | None = None,
    config: str | os.PathLike[str] | None = None,
    settings: Mapping[str, object] | None = None,
    role_policy: PolicyFunction | str | None = None,
) -> AsyncIterator[Node]:
    """Runs a node for the length of the block, which starts once other members can reach it.

    Each argument is spelt like the flag of `overlay-agent run`, and goes over the file `config`. With no
    `join` and no earlier state, the node founds an overlay. With no `state`, it has a new key, keeps
    nothing, and holds its name only while it runs.

    Raises InputError, OverlayError if it cannot listen, or PeerUnreachableError if it cannot join.
    `role_policy` may also be the function itself. `settings` has any keys of a config file, nested or
    dotted, and goes between the file and the other arguments.
    """
    require_trio("open_node")

    def choose() -> Config:
        given = {
            "name": name,
            "join": None if join is None else load_ticket(join),
            "listen": _parse_each(parse_listen, listen),
            "advertise": _parse_each(parse_advertise, advertise),
            "role": None if role is None else _parse_role(role),
            "stun": _parse_each(parse_stun, stun),
            "expose": _parse_each(parse_exposure, expose),
        }
        base = Config() if config is None else read_config(user_path(config))
        base = base if settings is None else with_mapping(base, settings)
        return base.override({key: value for key, value in given.items() if value is not None})

    chosen = await trio.to_thread.run_sync(choose)  # it reads files, and may ask the resolver
    policy = await trio.to_thread.run_sync(as_policy, role_policy)
    folder = chosen.state if state is None else user_path(state)
    recent = RecentDecisions()
    async with running_node(
        chosen.settings, folder, upkeep=chosen.upkeep, sinks=[recent], role_policy=policy
    ) as inner:
        with trio.move_on_after(JOIN_TIMEOUT):
            await inner.wait_joined()
        if inner.trust.denial is Denial.ADMIN_CATCHING_UP:
            with trio.move_on_after(JOIN_TIMEOUT):
                await inner.wait_joined()
        if not inner.joined:
            raise PeerUnreachableError(
                inner.why_refused
                or f"No supernode of the overlay answered within {JOIN_TIMEOUT:g} s. See that one is "
                "running, can be reached and is not of another version, or get a new ticket."
            )
        node = Node(inner, recent)
        try:
            yield node
        finally:
            node._stop()


async def discover(*servers: str, extras: bool = False, lifetime: bool = False) -> NatProfile:
    """Classifies this host's NAT against STUN servers, as `overlay-agent check` does.

    `extras` adds hairpinning, fragments, the ALG and the path MTU; `lifetime` takes minutes. What could
    not be measured is None or unknown, and the profile's `unknown` says why.
    """
    require_trio("discover")
    if not servers:
        raise InputError("Name at least one STUN server: there is no built-in one.")
    parsed = [parse_stun(server) for server in servers]
    async with open_system_host() as host:
        reports = await discovery.discover(host, parsed, discovery.Options(extras=extras, lifetime=lifetime))
    return reports[0].profile


def _parse_each(parse: Callable[[str], T], texts: str | Iterable[str] | None) -> tuple[T, ...] | None:
    return None if texts is None else tuple(map(parse, [texts] if isinstance(texts, str) else texts))


def _parse_role(text: str) -> RoleSetting:
    try:
        return RoleSetting(text)
    except ValueError:
        raise InputError(f"{text!r} is not a role: use one of {', '.join(RoleSetting)}.") from None
