"""A row's reason, worded again from its kind, its outcome and the evidence that the allow-list has left."""

from collections.abc import Iterator, Mapping
from typing import Any

from overlay_agent.base.decisions import Kind
from overlay_agent.log.entries import profile_in
from overlay_agent.nat.discovery.meaning import summary
from planner.traversal.wording import FINDINGS, describe_nat

# For an outcome that has no sentence of its own below, such as one that was added later.
_OF_KIND: Mapping[str, str] = {
    Kind.ROLE: "The role is {}.",
    Kind.MTU: "The path's MTU was measured: {}.",
    Kind.PORT_MAPPING: "The router's port mapping: {}.",
}
_OF_OUTCOME: Mapping[str, Mapping[str, str]] = {
    Kind.NODE: {
        "started": "The node started.",
        "stopped": "It was asked to stop.",
        "woke": "The node woke after a pause.",
        "readdressed": "Its addresses, route or port changed.",
        "storage-failed": "It could not write to its state folder.",
        "log-gap": "Rows of the log were lost.",
        "name-untied": "A name in a service's list is tied to no key.",
        "name-forgotten": "The operator freed a name.",
    },
    Kind.HOME: {
        "attached": "It attached to this home.",
        "left": "It left this home.",
        "lost": "It lost this home.",
        "refused": "The supernode refused to be its home.",
    },
    Kind.TRAVERSAL: {
        "direct": "A reply proved a direct path.",
        "failed": "The round opened no path.",
        "relayed": "The pair stays relayed.",
    },
    Kind.PATH: {
        "direct": "Traffic takes a direct path.",
        "relayed": "Traffic takes a relay.",
        "lost": "No path is left.",
        "closed": "The session ended.",
    },
    Kind.ROUTE: {
        "fallback": "The advertised addresses did not answer in time, so the overlay is used.",
        "unreachable": "The peer did not answer.",
        "new-key": "A supernode with another key answers at a known address.",
        "no-way-in": "No supernode answered.",
        "refused": "The peer refused a message.",
        "reached": "The peer answers again.",
    },
    Kind.STREAM: {
        "lost": "Streams to the peer were lost.",
        "refused": "A stream was refused.",
        "used": "The peer used a service.",
        "forward-failed": "A forwarded connection failed.",
    },
}
# Each is said if the evidence has that field.
_OF_FIELD: Mapping[str, str] = {
    "service": "The service is {service}.",
    "address": "The address is {address}.",
    "external": "The outside address is {external}.",
    "via": "The relay is {via}.",
    "path_mtu": "It carries {path_mtu} bytes.",
    "technique": "The technique is {technique}.",
    "obstacle": "The obstacle is {obstacle}.",
    "cause": "The cause is {cause}.",
    "certainty": "Certainty: {certainty}.",
    "code": "The refusal's code is {code}.",
    "denial": "The denial's code is {denial}.",
}


def reason_for(kind: str, outcome: str, evidence: Mapping[str, Any]) -> str:
    if kind == Kind.NAT:
        return summary(profile_in(evidence))
    return " ".join(_sentences(kind, outcome, evidence))


def _sentences(kind: str, outcome: str, evidence: Mapping[str, Any]) -> Iterator[str]:
    if kind == Kind.PLAN:
        own, peers = (describe_nat(profile_in(evidence.get(side))) for side in ("nat", "peer_nat"))
        yield f"This node {own}, and the peer {peers}."
    else:
        yield _OF_OUTCOME.get(kind, {}).get(outcome) or _OF_KIND.get(kind, "The outcome is {}.").format(
            outcome
        )
    if finding := evidence.get("finding"):
        yield FINDINGS[finding]
    if evidence.get("attempts") and "successes" in evidence:
        yield f"{evidence['successes']} of {evidence['attempts']} direct attempts arrived."
    for name, sentence in _OF_FIELD.items():
        if evidence.get(name) not in (None, "none"):
            yield sentence.format_map(evidence)
