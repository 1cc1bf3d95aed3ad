"""What a Binding Request is answered with: RFC 5780 §6.1, and draft -00 §6.1."""

from attrs import evolve

from overlay_agent.nat.stun_server.endpoint import Origin, StunEndpoint
from peers.stun import Attribute, ErrorCode, MessageClass, StunMessage
from planner.address import Address

MAX_PADDING_BYTES = 65_200  # leaves room in a datagram for every other attribute of a reply


def refusal(request: StunMessage, code: ErrorCode, unknown: tuple[int, ...] | None = None) -> StunMessage:
    return StunMessage(
        transaction=request.transaction,
        method=request.method,
        kind=MessageClass.ERROR,
        error_code=code,
        error_reason=code.phrase,
        unknown_attributes=unknown,
    )


def unsupported_attributes(request: StunMessage, endpoint: StunEndpoint, *, legacy: bool) -> tuple[int, ...]:
    """The reasons for a 420. A CHANGE-REQUEST with no flag is none: old clients send it in every request."""
    unknown = request.not_understood
    if request.change_request and request.change_request not in endpoint.alternates:
        unknown += (Attribute.CHANGE_REQUEST,)
    if request.xor_response_address and not legacy:
        unknown += (Attribute.XOR_RESPONSE_ADDRESS,)
    if request.response_address and not legacy:
        unknown += (Attribute.RESPONSE_ADDRESS,)
    return unknown


def response_address(request: StunMessage) -> Address | None:
    return request.xor_response_address or request.response_address


def is_contradictory(request: StunMessage, *, stream: bool) -> bool:
    """The reasons for a 400."""
    redirections = (request.response_port is not None) + (response_address(request) is not None)
    if stream and (redirections or request.change_request):
        return True  # a reply cannot leave its connection
    # Padding with a redirection would aim a large reply at a port that asked for nothing.
    return redirections + (request.padding is not None) > 1 or request.response_port == 0


def route(request: StunMessage, source: Address, endpoint: StunEndpoint) -> tuple[Origin, Address]:
    """From where and to where the success response goes."""
    origin = endpoint.alternates[request.change_request] if request.change_request else endpoint.origin
    if request.response_port:
        return origin, Address(source.ip, request.response_port)
    return origin, response_address(request) or source


def success(
    request: StunMessage, source: Address, origin: Address, other: Address | None, cached_s: int | None
) -> StunMessage:
    response = StunMessage(
        transaction=request.transaction,
        kind=MessageClass.SUCCESS,
        mapped_address=source,
        xor_mapped_address=source,
        response_origin=None if request.classic else origin,
        other_address=None if request.classic else other,
        # The RFC asks for our interface's MTU, which would turn a small request into a large reply.
        padding=None if request.padding is None else min(request.padding, MAX_PADDING_BYTES),
        pmtud_supported=request.pmtud_supported,
    )
    if not (request.classic or response_address(request) or cached_s is not None):
        return response
    # The old numbers are comprehension-required, so they go only to clients that have shown their age.
    return evolve(
        response,
        source_address=origin,
        changed_address=other,
        cache_timeout=cached_s,
        xor_reflected_from=source if request.xor_response_address else None,
        reflected_from=source if request.response_address else None,
    )
