"""How each attribute's value looks on the wire.

`mask` is always bytes 4 to 19 of the header. That is the cookie and the transaction id, or in RFC 3489 the
longer id alone, which is what servers of that time XOR with.
"""

import struct
from collections.abc import Callable
from functools import lru_cache
from ipaddress import IPv6Address
from typing import Any, NamedTuple

from peers.stun.message import MAGIC_COOKIE, Attribute, Change, StunError
from planner.address import Address

MAX_TEXT_BYTES = 763  # RFC 8489 §14: what a decoder must accept


class Format(NamedTuple):
    read: Callable[[bytes, bytes], Any]
    write: Callable[[Any, bytes], bytes]


@lru_cache(maxsize=16384)
def pack_ip(ip: str) -> bytes:
    return IPv6Address(ip).packed if ":" in ip else bytes(map(int, ip.split(".")))


def _read_address(value: bytes, mask: bytes) -> Address:
    port = int.from_bytes(value[2:4])
    if len(value) == 8 and value[1] == 1:
        return Address(f"{value[4]}.{value[5]}.{value[6]}.{value[7]}", port)
    if len(value) == 20 and value[1] == 2:
        return Address(str(IPv6Address(value[4:])), port)
    raise StunError("an address has the wrong length for its family")


def _write_address(address: Address, mask: bytes) -> bytes:
    ip = pack_ip(address.ip)
    return struct.pack("!xBH", 1 if len(ip) == 4 else 2, address.port) + ip


def _xor(value: bytes, mask: bytes) -> bytes:
    if len(value) not in (8, 20):
        raise StunError("an address has the wrong length")
    key = b"\0\0" + mask[:2] + mask[: len(value) - 4]
    return (int.from_bytes(value) ^ int.from_bytes(key)).to_bytes(len(value))


def _read_opaque(value: bytes, mask: bytes) -> bytes:
    if len(value) > MAX_TEXT_BYTES:
        raise StunError(f"a text is longer than {MAX_TEXT_BYTES} bytes")
    return value


def _read_text(value: bytes, mask: bytes) -> str:
    # Old programs count their padding, of NULs or spaces, as part of the text.
    return _read_opaque(value, mask).decode(errors="replace").rstrip("\0 ")


def _write_text(text: str, mask: bytes) -> bytes:
    value = text.encode()
    return value if mask.startswith(MAGIC_COOKIE) else value + b" " * (-len(value) % 4)


def _read_word(value: bytes, mask: bytes) -> int:
    if len(value) != 4:
        raise StunError("a 32-bit attribute has another length")
    return int.from_bytes(value)


def _read_numbers(value: bytes, width: int) -> tuple[int, ...]:
    if len(value) % width:
        raise StunError("a list ends in the middle of an entry")
    return tuple(int.from_bytes(value[at : at + width]) for at in range(0, len(value), width))


def _write_types(types: tuple[int, ...], mask: bytes) -> bytes:
    if len(types) % 2 and not mask.startswith(MAGIC_COOKIE):
        types += types[-1:]  # RFC 3489 §11.2.10 repeats one in place of padding
    return b"".join(number.to_bytes(2) for number in types)


def _read_port(value: bytes, mask: bytes) -> int:
    if len(value) not in (2, 4):
        raise StunError("RESPONSE-PORT has the wrong length")
    return int.from_bytes(value[:2])


def _read_algorithms(value: bytes, mask: bytes) -> tuple[int, ...]:
    algorithms, at = [], 0
    while at + 4 <= len(value):
        algorithm, parameter_bytes = struct.unpack_from("!HH", value, at)
        algorithms.append(algorithm)
        at += 4 + parameter_bytes + -parameter_bytes % 4
    if not algorithms:
        raise StunError("a list of password algorithms is empty")
    return tuple(algorithms)


def _write_algorithms(algorithms: tuple[int, ...], mask: bytes) -> bytes:
    return b"".join(struct.pack("!H2x", algorithm) for algorithm in algorithms)


def read_error(value: bytes, mask: bytes) -> tuple[int, str]:
    if len(value) < 4:
        raise StunError("ERROR-CODE is too short")
    return (value[2] & 7) * 100 + value[3], _read_text(value[4:], mask)


def write_error(code: int, reason: str, mask: bytes) -> bytes:
    return bytes((0, 0, *divmod(code, 100))) + _write_text(reason, mask)


ADDRESS = Format(_read_address, _write_address)
XOR_ADDRESS = Format(
    lambda value, mask: _read_address(_xor(value, mask), mask),
    lambda address, mask: _xor(_write_address(address, mask), mask),
)
TEXT = Format(_read_text, _write_text)
OPAQUE = Format(_read_opaque, lambda value, mask: value)
WORD = Format(_read_word, lambda number, mask: number.to_bytes(4))
CHANGE = Format(lambda value, mask: Change(_read_word(value, mask) & 6), WORD.write)
# Length 2 and two bytes of padding, as §7.5 reads: Stuntman takes nothing else, and coturn takes both.
PORT = Format(_read_port, lambda port, mask: port.to_bytes(2))
FILLER = Format(lambda value, mask: len(value), lambda length, mask: bytes(length))
FLAG = Format(lambda value, mask: True, lambda present, mask: b"")
TYPES = Format(lambda value, mask: _read_numbers(value, 2), _write_types)
WORDS = Format(
    lambda value, mask: _read_numbers(value, 4),
    lambda numbers, mask: b"".join(number.to_bytes(4) for number in numbers),
)
ALGORITHMS = Format(_read_algorithms, _write_algorithms)
ALGORITHM = Format(
    lambda value, mask: _read_algorithms(value, mask)[0],
    lambda algorithm, mask: _write_algorithms((algorithm,), mask),
)

# The field of Message, its attribute and its format, in the order of writing.
FIELDS: tuple[tuple[str, Attribute, Format], ...] = (
    ("xor_mapped_address", Attribute.XOR_MAPPED_ADDRESS, XOR_ADDRESS),
    ("mapped_address", Attribute.MAPPED_ADDRESS, ADDRESS),
    ("response_origin", Attribute.RESPONSE_ORIGIN, ADDRESS),
    ("other_address", Attribute.OTHER_ADDRESS, ADDRESS),
    ("source_address", Attribute.SOURCE_ADDRESS, ADDRESS),
    ("changed_address", Attribute.CHANGED_ADDRESS, ADDRESS),
    ("change_request", Attribute.CHANGE_REQUEST, CHANGE),
    ("response_port", Attribute.RESPONSE_PORT, PORT),
    ("xor_response_address", Attribute.XOR_RESPONSE_ADDRESS, XOR_ADDRESS),
    ("response_address", Attribute.RESPONSE_ADDRESS, ADDRESS),
    ("xor_reflected_from", Attribute.XOR_REFLECTED_FROM, XOR_ADDRESS),
    ("reflected_from", Attribute.REFLECTED_FROM, ADDRESS),
    ("cache_timeout", Attribute.CACHE_TIMEOUT, WORD),
    ("unknown_attributes", Attribute.UNKNOWN_ATTRIBUTES, TYPES),
    ("alternate_server", Attribute.ALTERNATE_SERVER, ADDRESS),
    ("alternate_domain", Attribute.ALTERNATE_DOMAIN, TEXT),
    ("identifiers", Attribute.IDENTIFIERS, WORDS),
    ("pmtud_supported", Attribute.PMTUD_SUPPORTED, FLAG),
    ("software", Attribute.SOFTWARE, TEXT),
    ("username", Attribute.USERNAME, TEXT),
    ("userhash", Attribute.USERHASH, OPAQUE),
    ("nonce", Attribute.NONCE, OPAQUE),
    ("realm", Attribute.REALM, TEXT),
    ("password_algorithms", Attribute.PASSWORD_ALGORITHMS, ALGORITHMS),
    ("password_algorithm", Attribute.PASSWORD_ALGORITHM, ALGORITHM),
    ("padding", Attribute.PADDING, FILLER),
)

_READERS: dict[int, tuple[str, Format]] = {
    **{attribute: (name, form) for name, attribute, form in FIELDS},
    Attribute.OLD_XOR_MAPPED_ADDRESS: ("xor_mapped_address", XOR_ADDRESS),
    Attribute.OLD_PADDING: ("padding", FILLER),
}


def reader_of(attribute: int, length: int) -> tuple[str, Format] | None:
    """The field and format of an attribute, settling the numbers that were given out twice."""
    if attribute == Attribute.RESPONSE_PORT and length <= 4:
        return "response_port", PORT
    if attribute == Attribute.OLD_PADDING and length == 4:
        return "cache_timeout", WORD  # draft -00 §9 against its own §7
    return _READERS.get(attribute)
