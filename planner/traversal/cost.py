"""What a script spends at most, in packets and in entries of NAT tables."""

from collections.abc import Sequence

from planner.traversal.plan import Action, Side, Step

# Seconds between the copies of a repeated invitation: quick for a near peer, patient with loss.
REPEAT_GAPS_S = (0.05, 0.15, 0.3, 0.5)

# Each of these packets leaves from a new socket: a measurement, or two around a primer.
_NEW_SOCKETS = {Action.REBIND: 1, Action.RESERVE: 1, Action.PREDICT: 3}


def cost_of(steps: Sequence[Step]) -> tuple[int, int]:
    """Packets and mappings of both sides together, if no packet has to be sent again to a supernode."""
    packets = mappings = 0
    for side in Side:
        sockets, flows = 1, 0
        for step in (step for step in steps if step.side is side):
            if step.action in _NEW_SOCKETS:
                packets += _NEW_SOCKETS[step.action]
                mappings += _NEW_SOCKETS[step.action]
            elif step.action is Action.OPEN_SOCKETS:
                sockets = step.count
            elif step.action in (Action.PRIME, Action.INVITE, Action.SEND, Action.SEARCH):
                # A NAT tracks each destination, even where the public port stays the same.
                flows = max(flows, sockets * step.count)
                packets += sockets * step.count * (1 + len(REPEAT_GAPS_S) * step.repeat)
        mappings += flows
    return packets, mappings
