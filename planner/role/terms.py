"""The roles, the operator's settings for them, and a policy's verdict."""

from enum import StrEnum

from attrs import field, frozen
from attrs.validators import ge, gt, instance_of, le


class Role(StrEnum):
    CLIENT = "client"
    CANDIDATE = "candidate"
    SUPERNODE = "supernode"


class RoleSetting(StrEnum):
    AUTO = "auto"
    CLIENT = "client"
    SUPERNODE = "supernode"


class Basis(StrEnum):
    """What a promotion rests on. All but BOTH exist for the comparison of RFC 5780 §2.3."""

    NONE = "none"
    DISCOVERY = "discovery"
    MEASUREMENT = "measurement"
    BOTH = "both"

    @property
    def discovers(self) -> bool:
        return self in (Basis.DISCOVERY, Basis.BOTH)

    @property
    def measures(self) -> bool:
        return self in (Basis.MEASUREMENT, Basis.BOTH)


@frozen(kw_only=True)
class RolePolicy:
    """The table `roles` of the settings."""

    threshold: float = field(default=0.75, validator=[gt(0.0), le(1.0)])
    hysteresis: float = field(default=0.05, validator=[ge(0.0), le(0.5)])
    window_s: float = field(default=120.0, validator=ge(10))
    backoff_s: float = field(default=600.0, validator=ge(0))
    basis: Basis = Basis.BOTH

    @property
    def floor(self) -> float:
        """The rate under which a supernode steps down."""
        return self.threshold - self.hysteresis


class RoleCause(StrEnum):
    OPERATOR = "operator"
    GUEST = "guest"
    FOUNDER = "founder"
    NO_SUPERNODE = "no-supernode"
    LAST_SUPERNODE = "last-supernode"
    UNFIT = "unfit"
    FITNESS_UNKNOWN = "fitness-unknown"
    FIT = "fit"
    UNCLEAR = "unclear"
    PASSED = "passed"
    FAILED = "failed"
    RECOVERED = "recovered"
    # Nothing new is known, so the reason for which the role was taken stands.
    UNCHANGED = "unchanged"
    USER_POLICY = "user-policy"
    # In a log of a version that wrote no cause.
    UNRECORDED = "unrecorded"

    @property
    def is_provisional(self) -> bool:
        """The overlay needs a supernode, whatever this node's merit."""
        return self in (RoleCause.FOUNDER, RoleCause.NO_SUPERNODE, RoleCause.LAST_SUPERNODE)


@frozen
class RoleVerdict:
    """What a role policy returns: the role, and a sentence that says why."""

    role: Role = field(converter=Role)
    reason: str = field(validator=instance_of(str))
    cause: RoleCause = field(default=RoleCause.USER_POLICY, kw_only=True, converter=RoleCause)
