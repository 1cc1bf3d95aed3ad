"""Random messages of every kind on the wire, made from the classes' own annotations."""

import pkgutil
import types
import typing
from enum import Enum
from importlib import import_module

import attrs
import msgpack

import peers.wire
from peers.wire import codec
from planner.address import Address

for module in pkgutil.iter_modules(peers.wire.__path__, "peers.wire."):
    import_module(module.name)
CLASSES = {tag: cls for tag, cls in sorted(codec._classes.items()) if cls.__module__.startswith("peers.")}

_CHOICES = {
    bool: [True, False],
    int: [0, 1, 2, 64, 1200, 40000],
    float: [0.0, 0.5, 1.0, 30.0],
    str: ["", "web", "zoë", "192.0.2.1"],
    bytes: [b"8 bytes!", b"twelve bytes", b"sixteen bytes ok", bytes(range(32))],
    codec.NodeId: [bytes(range(16))],
    codec.Key: [bytes(range(32))],
    Address: [["192.0.2.1", 4000], ["2001:db8::1", 1]],
}
_WRONG = [None, -1, 2**64 - 1, float("nan"), "7", b"", [], [[]], {}, {"a": 1}, True, ["::1%eth0", 70000]]


def plain(kind, rng, wrong_share=0.0):
    """What msgpack would give for a value of that type, but for a share of parts of another type."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if rng.random() < wrong_share:
        return rng.choice(_WRONG)
    if kind is types.NoneType:
        return None
    if kind in _CHOICES:
        return rng.choice(_CHOICES[kind])
    if origin in (types.UnionType, typing.Union):
        return plain(rng.choice(arguments), rng, wrong_share)
    if origin is tuple:
        kinds = arguments[:1] * rng.randrange(4) if arguments[-1] is Ellipsis else arguments
        return [plain(each, rng, wrong_share) for each in kinds]
    if origin is not None:
        return {plain(arguments[0], rng): plain(arguments[1], rng, wrong_share)}
    if issubclass(kind, Enum):
        return rng.choice(list(kind)).value
    hints = typing.get_type_hints(kind)
    return {
        field.name: plain(hints[field.name], rng, wrong_share)
        for field in attrs.fields(kind)
        if field.default is attrs.NOTHING or rng.random() < 0.7
    }


def message(tag, rng, wrong_share=0.0):
    return msgpack.packb([tag, plain(CLASSES[tag], rng, wrong_share)])


def valid_message(tag, rng):
    for _ in range(1000):
        data = message(tag, rng)
        try:
            codec.decode(data)
        except codec.MalformedError:
            continue
        return data
    raise AssertionError(f"no valid example of {tag!r}: add a value that it takes to _CHOICES")
