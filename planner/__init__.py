"""Pure decisions about NATs: values in, a decision with its reasons out.

The names below are the public API. The modules behind them are internal.
"""

from planner.address import Address
from planner.errors import InputError
from planner.nat_spec import parse_nat_spec
from planner.profile import Allocation, Dependence, NatProfile, NatType
from planner.role import Role, RoleEvidence, RoleVerdict, decide_role
from planner.role.logged import role_evidence_from_json
from planner.traversal.choice import plan_traversal
from planner.traversal.plan import Method, Plan
from planner.traversal.tables import PairClass
from planner.traversal.wording import plan_to_json

__all__ = [
    "Address",
    "Allocation",
    "Dependence",
    "InputError",
    "Method",
    "NatProfile",
    "NatType",
    "PairClass",
    "Plan",
    "Role",
    "RoleEvidence",
    "RoleVerdict",
    "decide_role",
    "parse_nat_spec",
    "plan_to_json",
    "plan_traversal",
    "role_evidence_from_json",
]
