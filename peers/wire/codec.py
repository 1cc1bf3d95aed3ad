"""Typed values to msgpack and back, strictly. `unpack` and `decode` parse outside bytes."""

import math
from collections.abc import Callable
from enum import IntEnum, IntFlag, StrEnum
from functools import lru_cache, partial
from ipaddress import ip_address
from typing import Any, NewType, TypeVar

import cattrs
import msgpack

from planner.address import Address

T = TypeVar("T")

ID_BYTES = 16
# A node's id, or any other point in the overlay's key space.
NodeId = NewType("NodeId", bytes)
Key = NewType("Key", bytes)

MAX_ITEMS = 2048
MAX_TEXT_BYTES = 4096


class MalformedError(ValueError):
    """Bytes from outside that are not what they claim to be."""


class UnknownMessageError(MalformedError):
    """A well-formed message of a kind that this version does not have."""


def _exactly(kind: Any, length: int | None = None) -> Callable[[Any, Any], Any]:
    def structure(value: Any, _: Any) -> Any:
        if type(value) is not kind or (length is not None and len(value) != length):
            raise MalformedError(f"expected {kind.__name__}")
        return value

    return structure


def _member(exactly: Callable[[Any, Any], Any], value: Any, enum: Any) -> Any:
    return enum(exactly(value, None))


def _finite(value: Any, _: Any) -> float:
    if type(value) not in (int, float) or not math.isfinite(value):
        raise MalformedError("expected a number")
    return float(value)


@lru_cache(maxsize=16384)
def _canonical(ip: str) -> str:
    if "%" in ip:
        raise MalformedError("a zone means nothing to another host")
    return str(ip_address(ip))


def _address(value: Any, _: Any) -> Address:
    ip, port = value
    if type(ip) is not str or type(port) is not int or not 0 <= port <= 0xFFFF:
        raise MalformedError("expected an address")
    return Address(_canonical(ip), port)


def _strict_converter() -> cattrs.Converter:
    """cattrs would otherwise coerce: "7" to 7, or a string to a tuple of letters."""
    converter = cattrs.Converter(omit_if_default=True, detailed_validation=False)
    for kind in (int, str, bytes, bool):
        converter.register_structure_hook(kind, _exactly(kind))
    # Named one by one, or an enum would get the hook of the int or str that it derives from.
    for enum, base in ((StrEnum, str), (IntEnum, int), (IntFlag, int)):
        converter.register_structure_hook(enum, partial(_member, _exactly(base)))
    converter.register_structure_hook(float, _finite)
    converter.register_structure_hook(NodeId, _exactly(bytes, ID_BYTES))
    converter.register_structure_hook(Key, _exactly(bytes, 32))
    converter.register_structure_hook(Address, _address)

    def from_array(kind: Any) -> Callable[[Any, Any], Any]:
        hooks = [(converter.get_structure_hook(each), each) for each in kind.__args__ if each is not Ellipsis]
        any_length = kind.__args__[-1] is Ellipsis

        def structure(values: Any, _: Any) -> Any:
            if type(values) is not list:
                raise MalformedError("expected an array")
            pairs = zip(values, hooks * len(values) if any_length else hooks, strict=True)
            return tuple([hook(value, item_kind) for value, (hook, item_kind) in pairs])

        return structure

    converter.register_structure_hook_factory(
        lambda kind: getattr(kind, "__origin__", None) is tuple, from_array
    )
    converter.register_unstructure_hook(Address, tuple)
    # msgpack writes these as they are, and a survey's reply holds dozens.
    converter.register_unstructure_hook_func(lambda kind: kind == tuple[Address, ...], tuple)
    return converter


converter = _strict_converter()
_classes: dict[str, type] = {}
_tags: dict[type, str] = {}


def wire(tag: str) -> Callable[[type[T]], type[T]]:
    """Registers an attrs class as a message. Fields may be added later only with a default."""

    def register(cls: type[T]) -> type[T]:
        if _classes.setdefault(tag, cls) is not cls:
            raise TypeError(f"the tag {tag!r} is taken")
        _tags[cls] = tag
        return cls

    return register


def _load(data: bytes) -> Any:
    try:
        return msgpack.unpackb(
            data, max_array_len=MAX_ITEMS, max_map_len=64, max_str_len=MAX_TEXT_BYTES, max_ext_len=0
        )
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise MalformedError("not msgpack") from error


def structure(plain: Any, cls: type[T]) -> T:
    if type(plain) is not dict:
        raise MalformedError(f"{cls.__name__} is not a map")
    try:
        return converter.structure(plain, cls)
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise MalformedError(f"bad {cls.__name__}: {error}") from error


def pack(value: object) -> bytes:
    packed: bytes = msgpack.packb(converter.unstructure(value))
    return packed


def unpack(data: bytes, cls: type[T]) -> T:
    return structure(_load(data), cls)


def encode(message: object) -> bytes:
    packed: bytes = msgpack.packb((_tags[type(message)], converter.unstructure(message)))
    return packed


def decode(data: bytes) -> object:
    match _load(data):
        case [str(tag), fields]:
            if tag not in _classes:
                raise UnknownMessageError(f"unknown message {tag[:32]!r}")
            return structure(fields, _classes[tag])
    raise MalformedError("not a tagged message")
