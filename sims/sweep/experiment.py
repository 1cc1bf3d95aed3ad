"""The comparison that RFC 5780 §2.3 asks for: what discovery buys an overlay, and what each method does."""

import importlib.metadata
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

from attrs import frozen

from sims.sweep.study import PolicySetting, Setting, Study, parse_axis, plan_study, policy_axis

# IPv6 and port mapping would open pairs whatever the method, and so hide what is being compared.
_ALL = ("peers=100", "duration=6m", "sites.ipv6=0", "sites.ask_port_mapping=0")

_EXAMPLE_POLICIES = ("policy_ultrapeers.py", "policy_labels.py")

_THIN_LINES = (
    "peers=10",
    "duration=2m",
    "sites.uplink=2",
    "sites.downlink=20",
    "sites.queue=300ms",
    'groups=[{name="thin", count=4, nat="open"}, '
    '{name="server", count=1, nat="open", uplink=100, downlink=100}, '
    '{name="callers", count=6, nat="symmetric-f:random", uplink=20}]',
    'calls={who="callers", count=3, rate=1, lasts="30s"}',
)
_LABELLED_SERVERS = (
    'groups=[{name="servers", count=3, nat="open", stays=true, policy={labels={serve="first"}}}]',
    # So that a hundred peers are a load that takes more than three supernodes.
    "policy.overlay.max_clients=60",
)


@frozen
class _Example(PolicySetting):
    @property
    def shown(self) -> str:
        return self.value.name if self.value else self.typed


def _example(name: str) -> Path:
    """A checkout has the file in examples/, and an installed package has it among its data files."""
    in_checkout = Path(__file__).parents[2] / "examples" / name
    if in_checkout.exists():
        return in_checkout
    installed = importlib.metadata.files("overlay-agent") or ()
    return next((Path(each.locate()).resolve() for each in installed if each.name == name), in_checkout)


def _policies() -> list[Setting]:
    files = [f"{_example(name)}:decide" for name in _EXAMPLE_POLICIES]
    return [_Example(each.key, each.value, each.typed) for each in policy_axis(["default", *files])]


# By the name that `--only` takes: the title, what is varied, and the study's own conditions.
_STUDIES: Mapping[str, tuple[str, Callable[[], list[Setting]], Sequence[str]]] = {
    "supernodes": (
        "Choosing supernodes",
        partial(parse_axis, "policy.roles.basis=none,discovery,measurement,both"),
        # Without routers that pass discovery and then drop strangers, measurement has nothing to find.
        ("sites.flaky=0.3",),
    ),
    "paths": (
        "Opening direct paths",
        partial(parse_axis, "policy.traversal.max_method=relay,port-recording,prediction,birthday"),
        (),
    ),
    "relays": (
        "Choosing a relay",
        partial(parse_axis, "policy.overlay.measure_service=false,true"),
        _THIN_LINES,
    ),
    "policies": ("Other role policies", _policies, _LABELLED_SERVERS),
}


def plan_experiment(
    source: str, fixed: Sequence[Setting], seeds: Sequence[int], only: Sequence[str] = ()
) -> list[Study]:
    """`fixed` comes last, so that a user may change the conditions."""
    return [
        plan_study(title, source, [*map(Setting.parse, (*_ALL, *own)), *fixed], [axis()], seeds)
        for name, (title, axis, own) in _STUDIES.items()
        if name in only or not only
    ]
