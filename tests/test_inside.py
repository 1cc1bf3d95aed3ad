"""Tests hold a node's behaviour and not its structure: only `inside.py` may name a node's parts."""

import ast
from pathlib import Path

import pytest

from sims.overlay import open_overlay

TESTS = Path(__file__).parent
EXEMPT = [TESTS / "inside.py"]
# What a node shows of itself. Every other attribute of a `NodeCore` is one of its parts.
OUTWARD = {"id", "name", "settings", "host", "counts", "problems"}
# Settings, scenarios, routers and NAT profiles have attributes of these names too.
COMMON_WORDS = {"link", "overlay", "nat", "roles", "mtu", "own", "discovery", "traversal", "streams"}
COMMON_WORDS |= {"context", "recorder"}


def reaches_in(source, parts):
    """The lines that name a part of a node."""
    lines = set()
    tree = list(ast.walk(ast.parse(source)))
    # A part is never called, but another object's method may share its name.
    methods = {each.func for each in tree if isinstance(each, ast.Call)}
    for each in tree:
        if isinstance(each, ast.Attribute) and each.attr in parts and each not in methods:
            holder = ast.unparse(each.value).rpartition(".")[2]
            if holder in ("node", "_node", "_inner") or each.attr not in COMMON_WORDS:
                lines.add(each.lineno)
    return sorted(lines)


@pytest.fixture
async def node(autojump_clock):
    async with open_overlay(0) as overlay:
        yield (await overlay.add("hub")).node


async def test_only_the_facade_names_the_parts_of_a_node(node):
    parts = set(vars(node)) - OUTWARD
    assert reaches_in("hub.node.link.peers\nrouter.link.mtu\nhub.trust.invite()", parts) == [1, 3]
    files = [each for each in TESTS.rglob("*.py") if not any(map(each.is_relative_to, EXEMPT))]
    found = {str(each): lines for each in files if (lines := reaches_in(each.read_text("utf-8"), parts))}
    assert not found, "Give tests/inside.py a method for what these lines want."
