"""A node's small stored documents: versioned JSON, in which bytes are written as hex."""

import json
from typing import TypeVar

import cattrs

from overlay_agent.base.errors import InputError
from overlay_agent.base.storage import Storage
from peers.wire.codec import ID_BYTES, Key, NodeId, converter
from planner.address import Address

T = TypeVar("T")
VERSION = 1
UNREADABLE = (ValueError, TypeError, LookupError, AttributeError, RecursionError)


def _json_converter() -> cattrs.Converter:
    made = cattrs.Converter(detailed_validation=False)
    for kind in (bytes, NodeId, Key):
        made.register_unstructure_hook(kind, bytes.hex)
    made.register_structure_hook(bytes, lambda text, _: bytes.fromhex(text))
    made.register_structure_hook(NodeId, lambda text, _: _sized(text, ID_BYTES))
    made.register_structure_hook(Key, lambda text, _: _sized(text, 32))
    made.register_structure_hook(Address, lambda pair, _: converter.structure(pair, Address))
    return made


def _sized(text: str, size: int) -> bytes:
    if len(text) != 2 * size:
        raise ValueError("a key or an id has the wrong length")
    return bytes.fromhex(text)


_json = _json_converter()
from_plain, to_plain = _json.structure, _json.unstructure


def damaged(name: str) -> InputError:
    return InputError(f"{name} in the state folder is damaged. Restore it, or move it away.")


def of_another_version(name: str, version: object) -> InputError:
    return InputError(
        f"{name} in the state folder has version {version!r}. Upgrade overlay-agent to read it."
    )


def load(storage: Storage, name: str, cls: type[T]) -> T | None:
    if (data := storage.read(name)) is None:
        return None
    try:
        plain = json.loads(data)
        if (version := plain["version"]) == VERSION:
            return from_plain(plain, cls)
    except UNREADABLE as error:
        raise damaged(name) from error
    raise of_another_version(name, version)


def save(storage: Storage, name: str, document: object) -> None:
    storage.write(name, json.dumps({"version": VERSION, **to_plain(document)}).encode() + b"\n")
