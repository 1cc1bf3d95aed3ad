"""A virtual Internet behind the node's network seam: machines, routers, NATs and bad weather.

async with open_internet(seed=1) as internet:
    server = internet.add_machine(addresses=2)
    laptop = internet.add_router("ps-seq2").add_machine()
    with laptop.open_host() as host:
        ...
"""

from sims.network.gateway import PortMappingGateway
from sims.network.internet import Internet, Packet, open_internet
from sims.network.machine import EPOCH, Machine, Process
from sims.network.models import KERNEL_KINDS, Conditions, Link, NatModel, nat_model
from sims.network.router import CARRIER_LAN, Router
from sims.network.trio_internals import repeatable, run_virtual

__all__ = [
    "CARRIER_LAN",
    "EPOCH",
    "KERNEL_KINDS",
    "Conditions",
    "Internet",
    "Link",
    "Machine",
    "NatModel",
    "Packet",
    "PortMappingGateway",
    "Process",
    "Router",
    "nat_model",
    "open_internet",
    "repeatable",
    "run_virtual",
]
