"""The comparison that RFC 5780 §2.3 asks for: what discovery buys an overlay, and what each method does."""

from collections.abc import Sequence

from sims.sweep.study import Setting, Study, parse_axis, plan_study

# IPv6 and port mapping would open pairs whatever the method, and so hide what is being compared.
_BOTH = ("peers=100", "duration=6m", "sites.ipv6=0", "sites.ask_port_mapping=0")

_STUDIES = (
    (
        "Choosing supernodes",
        "policy.roles.basis=none,discovery,measurement,both",
        # Without routers that pass discovery and then drop strangers, measurement has nothing to find.
        ("sites.flaky=0.3",),
    ),
    ("Opening direct paths", "policy.traversal.max_method=relay,port-recording,prediction,birthday", ()),
)


def plan_experiment(source: str, fixed: Sequence[Setting], seeds: Sequence[int]) -> list[Study]:
    """`fixed` comes last, so that a user may change the conditions."""
    return [
        plan_study(title, source, [*map(Setting.parse, (*_BOTH, *own)), *fixed], [parse_axis(axis)], seeds)
        for title, axis, own in _STUDIES
    ]
