"""Prints the names that a program can reach, one statement a line. It runs under any version of the code."""

import enum
import inspect
import sqlite3
import sys
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

import attrs
import click

import overlay_agent
from overlay_agent.cli import main

PACKAGES = ("overlay_agent", "planner", "sims")
PROTOCOL_METHODS = ("__aenter__", "__aiter__", "__enter__", "__iter__")


def arguments(name, function):
    kind = "async " * inspect.iscoroutinefunction(function)
    yield f"{name} is a {kind}function"
    parameters = inspect.signature(function).parameters.values()
    for index, each in enumerate(parameters):
        if each.kind is not each.KEYWORD_ONLY:
            yield f"{name} takes {each.name} at position {index}"
        if each.kind is not each.POSITIONAL_ONLY:
            yield f"{name} takes {each.name} by name"
    required = [e.name for e in parameters if e.default is e.empty and not e.kind.name.startswith("VAR_")]
    for each in required:
        yield f"needs: {name}\t{each}"


def members(name, cls):
    for base in cls.__mro__[1:]:
        if not base.__name__.startswith("_"):
            yield f"{name} is a {base.__name__}"
    if issubclass(cls, enum.Enum):
        yield from (f"{name}.{each.name} = {each.value!r}" for each in cls)
    if attrs.has(cls):
        yield from arguments(name, cls)
    ours = [base for base in cls.__mro__ if base.__module__.startswith((*PACKAGES, "peers"))]
    for attribute in {each for base in ours for each in (*vars(base), *inspect.get_annotations(base))}:
        if not attribute.startswith("_") or attribute in PROTOCOL_METHODS:
            yield f"{name}.{attribute} exists"
            if inspect.isfunction(method := getattr(cls, attribute, None)):
                yield from arguments(f"{name}.{attribute}", method)


def python_names():
    has_aio = Path(overlay_agent.__file__).with_name("aio").is_dir()  # the first release has none
    for package in map(import_module, [*PACKAGES, *["overlay_agent.aio"] * has_aio]):
        for each in package.__all__:
            name, value = f"{package.__name__}.{each}", getattr(package, each)
            yield f"{name} exists"
            yield from (members if inspect.isclass(value) else arguments)(name, value)


def commands():
    group = next(each for each in vars(main).values() if isinstance(each, click.Group))
    context = click.Context(group)
    for name in group.list_commands(context):
        yield f"command {name} exists"
        parameters = group.get_command(context, name).params
        for index, each in enumerate(e for e in parameters if isinstance(e, click.Argument)):
            yield f"command {name} takes an argument at position {index}"
            if each.required:
                yield f"needs: command {name}\targument {index}"
        for each in (e for e in parameters if isinstance(e, click.Option)):
            for flag in each.opts + each.secondary_opts:
                yield f"command {name} takes {flag} {'alone' if each.is_flag else 'with a value'}"
                for choice in getattr(each.type, "choices", ()):
                    yield f"command {name} takes {flag} {choice}"
                if each.multiple:
                    yield f"command {name} takes {flag} many times"
            if each.envvar:
                yield f"command {name} reads {each.envvar}"
            if each.required:
                yield f"needs: command {name}\t{each.opts[0]}"


def keys(prefix, cls):
    for each in attrs.fields(attrs.resolve_types(cls)):
        yield f"{prefix}{each.name}"
        if inspect.isclass(each.type) and attrs.has(each.type):
            yield from keys(f"{prefix}{each.name}.", each.type)


def internal(name, *homes):
    """Internal modules move, so each name lists the homes that it has had."""
    for home in homes:
        try:
            return getattr(import_module(home), name)
        except (ImportError, AttributeError):
            continue
    raise LookupError(f"{name} has moved: add its new home here")


def file_keys():
    yield from keys("config key ", internal("Settings", "overlay_agent.settings"))
    yield from keys(
        "config key ", internal("Upkeep", "overlay_agent.running", "overlay_agent.daemon.running")
    )
    yield from keys("scenario key ", internal("Scenario", "sims.scenario.model"))


def log_views():
    create = internal(
        "create",
        "overlay_agent.decision_log.schema",
        "overlay_agent.system.decision_log.schema",
        "overlay_agent.log.schema",
    )
    with TemporaryDirectory() as folder:
        db = sqlite3.connect(Path(folder, "log.db"))
        create(db, simulated=False)
        for (view,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'view'").fetchall():
            for column in db.execute(f"SELECT * FROM {view}").description:
                yield f"view {view} has {column[0]}"
        db.close()


if __name__ == "__main__":
    for part in (python_names, commands, file_keys, log_views):
        sys.stdout.writelines(f"{line}\n" for line in part())
