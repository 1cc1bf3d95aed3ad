"""All that a verdict on a node's role rests on, as one value."""

from collections.abc import Callable, Mapping
from functools import cached_property

from attrs import Factory, evolve, field, frozen

from planner.profile import NatType
from planner.role.audit import Audit
from planner.role.fitness import Fitness, Reachability, judge_fitness
from planner.role.terms import Role, RolePolicy, RoleSetting, RoleVerdict
from planner.role.votes import Tally, Vote

MAX_BACKOFF_DOUBLINGS = 4

Labels = Mapping[str, bool | int | float | str]


@frozen(kw_only=True)
class RoleEvidence:
    """Moments are whole seconds of uptime, so that the passing of time changes `uptime_s` alone."""

    role: Role = Role.CLIENT
    provisional: bool = False
    uptime_s: int = 0
    role_since_s: int = 0

    # What the operator set.
    setting: RoleSetting = RoleSetting.AUTO
    roles: RolePolicy = Factory(RolePolicy)
    labels: Labels = field(factory=dict, hash=False)
    # It is a guest of a closed overlay. Its setting is then CLIENT, whatever the operator chose.
    guest: bool = False

    # Whether strangers get through.
    nat: NatType = NatType.UNKNOWN
    reach: Reachability = Factory(Reachability)
    votes: tuple[Vote, ...] = ()
    # The latest one in the present role, at the present address.
    audit: Audit | None = None

    # The audits failed in this run, and when the one was that it has not yet recovered from.
    failures: int = 0
    failed_at_s: int | None = None
    # The successes among the last 48, 96, 192 and 384 spot checks since then.
    rechecks: tuple[int, ...] = ()

    # Its load and its line. The line's rate is known only once relaying has filled it.
    clients: int = 0
    max_clients: int = 0
    relayed_bytes_per_s: int = 0
    line_bytes_per_s: int | None = None
    busy: bool = False

    # The supernodes that it is linked to, and the mean of clients on those that it has asked.
    neighbours: int = 0
    neighbour_clients: int | None = None
    # Those that it has heard of, and has not failed to reach. A client links to few of them.
    known_supernodes: int = 0

    # Whether the overlay needs it: it is starting as the founder, or has found no supernode since then.
    founding: bool = False
    stranded_at_s: int | None = None
    # It stopped as a supernode, and has had no other role since.
    was_supernode: bool = False

    @cached_property
    def tally(self) -> Tally:
        return Tally.of_votes(self.votes, self.uptime_s, self.roles.window_s)

    @property
    def attempts(self) -> int:
        return self.tally.attempts

    @property
    def successes(self) -> int:
        return self.tally.successes

    @property
    def rate(self) -> float | None:
        return self.tally.rate

    @property
    def fitness(self) -> Fitness:
        return judge_fitness(self.nat, self.reach)

    @property
    def role_held_s(self) -> int:
        return self.uptime_s - self.role_since_s

    @property
    def fresh_audit(self) -> Audit | None:
        audit = self.audit
        return audit if audit and self.uptime_s - audit.ended_s < self.roles.window_s else None

    @property
    def retry_at_s(self) -> float | None:
        """When a node that failed may be measured again."""
        if self.failed_at_s is None:
            return None
        return self.failed_at_s + backoff_s(self.failures, self.roles)

    def at(self, uptime_s: int) -> "RoleEvidence":
        """At a later moment, if nothing has happened until then."""
        votes = tuple(vote for vote in self.votes if uptime_s - vote.at_s < self.roles.window_s)
        return evolve(self, uptime_s=uptime_s, votes=votes)


PolicyFunction = Callable[[RoleEvidence], RoleVerdict]


def backoff_s(failures: int, policy: RolePolicy) -> float:
    return policy.backoff_s * (1 << min(max(failures - 1, 0), MAX_BACKOFF_DOUBLINGS))
