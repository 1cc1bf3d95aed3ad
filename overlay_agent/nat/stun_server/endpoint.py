"""Where a request arrived, and the places from which its reply may leave (RFC 5780, Table 1)."""

import struct
from collections.abc import Callable, Mapping
from socket import inet_aton

from attrs import field, frozen

from peers import stun
from peers.stun import Change, MessageClass, StunMessage, StunMethod
from planner.address import Address

# An IPv4 Binding response: type and length; cookie and id; XOR-MAPPED-ADDRESS; MAPPED-ADDRESS.
_START = struct.Struct("!4s16s6sHI6sH4s")
_COOKIE = int.from_bytes(stun.MAGIC_COOKIE)


@frozen
class Origin:
    """A public address, and any way to send from it: a socket's `send`, or a request to a partner."""

    address: Address
    send: Callable[[bytes, Address], object]


@frozen
class StunEndpoint:
    origin: Origin
    alternates: Mapping[Change, Origin] = field(factory=dict)
    # The encoded reply to a bare IPv4 Binding Request, as a function of the request and its source.
    plain_reply: Callable[[bytes, Address], bytes] | None = field(init=False, eq=False, repr=False)

    @property
    def other(self) -> Address | None:
        both = self.alternates.get(Change.BOTH)
        return both.address if both else None

    @plain_reply.default
    def _compile_plain_reply(self) -> Callable[[bytes, Address], bytes] | None:
        """Nearly all requests are bare, and filling in a template is ten times faster than the codec."""
        own = self.origin.address
        if ":" in own.ip:
            return None
        sample = stun.encode(
            StunMessage(
                transaction=bytes(12),
                kind=MessageClass.SUCCESS,
                xor_mapped_address=own,
                mapped_address=own,
                response_origin=own,
                other_address=self.other,
            )
        )
        head, _, xor_head, _, _, mapped_head, _, _ = _START.unpack_from(sample)
        pack, tail, number = _START.pack, sample[_START.size :], int.from_bytes

        def plain_reply(request: bytes, source: Address) -> bytes:
            ip, port = inet_aton(source[0]), source[1]
            xor_port, xor_ip = port ^ _COOKIE >> 16, number(ip) ^ _COOKIE
            return pack(head, request[4:], xor_head, xor_port, xor_ip, mapped_head, port, ip) + tail

        return plain_reply


def is_reply_for(data: bytes, to: Address) -> bool:
    """What a partner checks before it sends for another server: a Binding response, to its requester."""
    try:
        message = stun.decode(data)
    except stun.StunError:
        return False
    return (
        (message.method, message.kind) == (StunMethod.BINDING, MessageClass.SUCCESS)
        and message.mapped is not None
        and message.mapped.ip == to.ip
    )
