"""Real programs behind real Linux NATs, in network namespaces. Needs root."""

from sims.lab.lab import PUBLIC_NETWORK, Lab, wait_until
from sims.lab.machines import Machine, Router
from sims.lab.namespace import LabError, Program
from sims.lab.nats import KINDS, Nat, NatKind
from sims.lab.nodes import OVERLAY_AGENT, LabNode, start_supernodes
from sims.lab.site import Ip, Site

__all__ = [
    "KINDS",
    "OVERLAY_AGENT",
    "PUBLIC_NETWORK",
    "Ip",
    "Lab",
    "LabError",
    "LabNode",
    "Machine",
    "Nat",
    "NatKind",
    "Program",
    "Router",
    "Site",
    "start_supernodes",
    "wait_until",
]
