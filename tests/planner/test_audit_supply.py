"""How much of an audit may rest on one supernode's word."""

import pytest

from planner.role import RolePolicy
from planner.role.audit import AuditResult, is_enough, judge
from planner.role.supply import Testimony as Voter
from planner.role.supply import sum_up, within_share


@pytest.mark.parametrize(
    ("suppliers", "kept"),
    [("", ""), ("---", "---"), ("aaaa-", "a-"), ("aaaab-", "aab-"), ("aabb", "aabb"), ("aaa", "")],
)
def test_no_supplier_has_more_voters_than_all_others(suppliers, kept):
    places = within_share([None if each == "-" else each.encode() for each in suppliers])
    assert "".join(suppliers[place] for place in places) == kept


@pytest.mark.parametrize(
    ("failing", "limited", "result"),
    [
        ([b"a"] * 8, True, AuditResult.OPEN),
        ([b"a"] * 8, False, AuditResult.BAD),
        ([b"a", b"b"] * 4, True, AuditResult.BAD),
        ([None] * 8, True, AuditResult.BAD),
    ],
)
def test_an_audit_does_not_fail_on_the_voters_of_one_supplier(failing, limited, result):
    voters = [Voter(None, (True, True))] * 8 + [Voter(each, (False, False)) for each in failing]
    audit = sum_up(voters, limited=limited, ended_s=0, census=True, repeated=True)
    assert judge(audit, RolePolicy()) is result
    assert is_enough(audit, RolePolicy(), serving=True)
