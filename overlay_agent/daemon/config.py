"""A node's settings from its config file, and the flags that go over them.

The keys are the fields of `Settings` and `Upkeep`, and each is read by its annotation, so a new setting needs
no code here. Only a key whose text has a syntax of its own names a parser, which its flag shares.
"""

import os
import socket
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import attrs
from attrs import evolve, field, frozen

from overlay_agent.apps.forwarding.spec import (
    parse_exposure,
    parse_exposures,
    parse_forward,
    parse_forwards,
    parse_local_address,
)
from overlay_agent.base.errors import InputError, OverlayError
from overlay_agent.daemon.control.operators import parse_operator
from overlay_agent.daemon.upkeep import Upkeep
from overlay_agent.link.tcp.proxy import parse_proxy
from overlay_agent.settings import Settings
from overlay_agent.system.paths import user_path
from overlay_agent.system.ticket_source import load_ticket
from overlay_agent.system.toml_table import Scalar, TomlTable, parse_toml, read_toml
from peers.address_text import STUN_PORT, HostPort, Transport, parse_address
from peers.record import check_name
from planner.address import Address, Family

FILE_NAME = "config.toml"
VERSION = 1

_SETTINGS_KEYS = [each.name for each in attrs.fields(Settings)]
_UPKEEP_KEYS = [each.name for each in attrs.fields(Upkeep)]


@frozen(kw_only=True)
class Config:
    settings: Settings = field(factory=Settings)
    upkeep: Upkeep = field(factory=Upkeep)
    state: Path | None = None

    def override(self, values: Mapping[str, Any]) -> "Config":
        """Takes parsed values of top-level keys. A list replaces the earlier list."""
        settings = {key: value for key, value in values.items() if key not in _UPKEEP_KEYS}
        upkeep = {key: value for key, value in values.items() if key in _UPKEEP_KEYS}
        # Other lists mean nothing when they are empty, but this one would mean every address.
        if settings.get("listen") == ():
            raise InputError("listen is an empty list; name an address, or write :0 for all of them.")
        if "expose" in settings:
            settings["expose"] = parse_exposures(map(str, settings["expose"]))
        if "forward" in settings:
            settings["forward"] = parse_forwards(map(str, settings["forward"]))
        try:
            return evolve(
                self, settings=evolve(self.settings, **settings), upkeep=evolve(self.upkeep, **upkeep)
            )
        except ValueError as error:
            raise InputError(str(error.args[0]).rstrip(".") + ".") from None


@frozen(kw_only=True)
class ConfigSource:
    """Where a node's settings come from, so that they can be read again."""

    file: Path
    # The state folder's own file need not be there.
    optional: bool = False
    # Stands in for the file's content.
    text: str | None = field(default=None, repr=False)
    flags: Mapping[str, Any] = field(factory=dict, repr=False)

    def with_text(self, text: str, name: str) -> "ConfigSource":
        return evolve(self, file=Path(name), text=text)

    @property
    def is_a_copy(self) -> bool:
        """Reading it again would not show what the operator has changed. systemd copies a credential once."""
        credentials = os.environ.get("CREDENTIALS_DIRECTORY")
        return self.text is not None or bool(credentials and self.file.is_relative_to(credentials))

    def read_file(self) -> Config:
        if self.text is not None:
            return _config_of(parse_toml(self.text, str(self.file)), self.file.parent)
        return Config() if self.optional and not os.path.exists(self.file) else read_config(self.file)

    def with_flags(self, config: Config) -> Config:
        labels = {**config.settings.labels, **self.flags.get("labels", {})}
        return config.override({**self.flags, "labels": labels})


def parse_listen(text: str) -> Address:
    return _bindable(_own_address(text))


def parse_advertise(text: str) -> HostPort:
    place = _own_address(text)
    if place.host in ("", Family.IPV4.wildcard, Family.IPV6.wildcard):
        raise InputError(
            f"{text!r} leads nowhere; advertise the address or name at which peers reach this host."
        )
    return place


def parse_stun(text: str) -> HostPort:
    return parse_address(text, STUN_PORT)


def parse_metrics(text: str) -> Address:
    return _bindable(parse_local_address(text))


def parse_label(text: str) -> tuple[str, Scalar]:
    """The value is a number or a truth value if a config file would take it for one."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not key or not equals:
        raise InputError(f"{text!r:.60} is not KEY=VALUE; write it like tier=server.")
    with suppress(InputError):
        return key, parse_toml(f"value = {value}", "--label").get("value", Scalar)
    return key, value


def _own_address(text: str) -> HostPort:
    place = parse_address(text, default_port=0)
    if place.transport is not Transport.UDP:
        raise InputError(f"Leave the transport out of {text!r}: a node takes UDP and TCP on the same port.")
    return place


def _bindable(place: HostPort) -> Address:
    if place.is_ip or not place.host:
        return Address(place.host or Family.IPV4.wildcard, place.port)
    try:
        ips = [str(entry[4][0]) for entry in socket.getaddrinfo(place.host, None)]
    except OSError as error:
        # Not bad input: at boot the resolver may not be ready, and a service manager should try again.
        raise OverlayError(
            f"Cannot find the host {place.host}: {error.strerror}; try again, or give its IP address."
        ) from None
    return Address(min(ips, key=Family.of), place.port)


def read_config(path: Path) -> Config:
    """File names in it start at its own folder."""
    return _config_of(read_toml(path), path.parent)


def with_mapping(config: Config, values: Mapping[str, object]) -> Config:
    """Takes the keys of a config file, nested or dotted, from a program."""
    return _config_of(TomlTable(_as_toml(values), "settings", ""), Path(), config)


def _as_toml(value: object) -> Any:
    if not isinstance(value, Mapping):
        plain = os.fspath(value) if isinstance(value, os.PathLike) else value
        return list(plain) if isinstance(plain, tuple) else plain
    parts: dict[str, list[object]] = {}
    for key, each in value.items():
        first, dot, rest = str(key).partition(".")
        parts.setdefault(first, []).append({rest: each} if dot else each)
    table = {}
    for key, given in parts.items():
        tables = [each for each in given if isinstance(each, Mapping)]
        if given[1:] and len(tables) < len(given):
            raise InputError(f"settings: {key} is given both as a value and as a table; keep one.")
        table[key] = _as_toml(dict(item for each in tables for item in each.items()) if tables else given[0])
    return table


def _config_of(table: TomlTable, folder: Path, base: Config | None = None) -> Config:
    base = base or Config()
    if table.get("version", int, VERSION) != VERSION:
        raise table.error("version", f"this overlay-agent reads config version {VERSION}; upgrade it.")
    _check_placement(table)
    table.check_keys([*_SETTINGS_KEYS, *_UPKEEP_KEYS, "state", "version"])
    # Keys whose text has a syntax of its own. All others follow from the classes' annotations.
    one: dict[str, Callable[[str], Any]] = {
        "name": check_name,
        "join": partial(load_ticket, folder=folder),
        "proxy": parse_proxy,
        "metrics": parse_metrics,
        "socket_folder": lambda text: folder / user_path(text),
    }
    many: dict[str, Callable[[str], Any]] = {
        "listen": parse_listen,
        "advertise": parse_advertise,
        "stun": parse_stun,
        "expose": parse_exposure,
        "forward": parse_forward,
        "operator": parse_operator,
    }
    plain = table.without(*one, *many, "state", "version")
    config = Config(
        settings=plain.without(*_UPKEEP_KEYS).structure(Settings, base.settings),
        upkeep=plain.without(*_SETTINGS_KEYS).structure(Upkeep, base.upkeep),
        state=table.get("state", lambda text: folder / user_path(text), base.state),
    )
    for key, parse in one.items():
        config = _with(config, table, key, table.get(key, parse))
    for key, parse in many.items():
        config = _with(config, table, key, table.get_each(key, parse))
    return config


def _with(config: Config, table: TomlTable, key: str, value: Any) -> Config:
    try:
        return config if value is None else config.override({key: value})
    except InputError as error:
        raise table.error(key, str(error)) from None


def _check_placement(top: TomlTable) -> None:
    """In TOML a key belongs to the table above it, which people who add a line at the end overlook."""
    places = {"": [*_SETTINGS_KEYS, *_UPKEEP_KEYS, "state"]}
    for cls in (Settings, Upkeep):
        for each in attrs.fields(cls):
            if attrs.has(each.type):
                places[each.name] = list(attrs.fields_dict(each.type))
    for here, known in places.items():
        table = (top.table(here) if here else top).without(*known)
        for there, keys in places.items():
            if key := next((key for key in keys if key in table), None):
                place = f"under [{there}]" if there else "above the first table"
                raise table.error(key, f"the key {key!r} belongs {place}.")
