"""The owner key, and the text of its file."""

import json
import re

from attrs import field, frozen

from peers.identity import Identity
from peers.wire.codec import Key
from planner.errors import InputError

FILE_NAME = "owner.key"
VERSION = 1
_KIND = "overlay-agent owner key"
MOVE_THE_KEY = (
    f"The owner key is in {FILE_NAME} in the state folder. Move it to a safe place on another machine: only "
    "that key can make and remove admins, and no running node needs it."
)


@frozen
class OwnerKey:
    seed: Key = field(repr=False)

    @property
    def identity(self) -> Identity:
        return Identity(self.seed)

    def encode(self) -> str:
        return json.dumps({"version": VERSION, "kind": _KIND, "seed": self.seed.hex()}) + "\n"

    @classmethod
    def parse(cls, text: str, source: str) -> "OwnerKey":
        """No message repeats the text, since it is secret."""
        try:
            plain = json.loads(text)
            version, seed = plain["version"], plain["seed"]
            readable = plain["kind"] == _KIND and re.fullmatch(r"[0-9a-fA-F]{64}", seed)
        except (ValueError, TypeError, LookupError, RecursionError):
            readable = None
        if not readable:
            raise InputError(f"{source} is not an owner key, or is damaged. Give the file {FILE_NAME}.")
        if version != VERSION:
            raise InputError(f"{source} has version {version!r:.20}. Upgrade overlay-agent to read it.")
        return cls(Key(bytes.fromhex(seed)))
