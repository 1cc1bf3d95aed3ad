"""Keeps one address family's NAT profile current.

One loop tests, and then sleeps: for minutes after a conclusive test, and for seconds after one that was not.
It is woken when the `NetReport` disagrees with the profile, when another part of the node asks for a test,
and when a new helper might complete the profile. A budget bounds how many tests such events can start.

A test's result is not believed outright. `planner.revision` weighs it against the earlier ones, and a result
that contradicts them needs a second test. The lifetime of a binding takes minutes to measure, so
`LifetimeWatch` does that beside the loop.
"""

from collections.abc import Callable
from functools import partial

import trio
from attrs import evolve

from overlay_agent.base.context import NodeContext
from overlay_agent.base.decisions.nat import NatVerdict, SurveyEvidence
from overlay_agent.base.signals import Wakeup
from overlay_agent.nat.discovery.discover import CheckReport, Options, add_slow_tests, no_socket
from overlay_agent.nat.discovery.lifetime_watch import LifetimeWatch
from overlay_agent.nat.discovery.meaning import summary
from overlay_agent.nat.discovery.observers import HELPERS_TRIED, Observers
from overlay_agent.nat.discovery.peer_survey import NO_HELP, PeerSurvey
from overlay_agent.nat.discovery.survey import NatSurvey
from overlay_agent.netcheck.service import NetCheck
from peers.bounded import TokenBucket
from planner.address import Address
from planner.findings import is_complete, unmeasured
from planner.lifetime import LifetimeSearch
from planner.net_report import Doubt, FamilyReport
from planner.profile import Allocation, Dependence, NatProfile
from planner.revision import Ruling, doubt_after, is_settled, revise, wait_before_retest, with_sightings

# Joining gets this long before the lack of a helper is looked into.
JOIN_GRACE_S = 4.0
# Tests that events may start: a few at once, then one in this many seconds.
TEST_BURST, TEST_SPACING_S = 6, 20.0
NOT_TESTED = "not tested yet"


class Tracker:
    def __init__(
        self,
        context: NodeContext,
        observers: Observers,
        surveys: PeerSurvey,
        netcheck: NetCheck,
        *,
        retest_s: float,
        measures_lifetime: bool,
        on_survived: Callable[[float | None], None],
    ) -> None:
        self._host, self._recorder = context.host, context.recorder
        self._observers, self._surveys, self._retest_s = observers, surveys, retest_s
        self.profile = self._findings = self._logged = self._last_found = unmeasured(NOT_TESTED)
        self._netcheck = netcheck
        netcheck.take_profile(observers.family, self.profile)
        self._wakeup = Wakeup(context.host.clock)
        self._budget = TokenBucket(1 / TEST_SPACING_S, TEST_BURST)
        self._testing = trio.Lock()
        self._trigger = "the node started"
        self._misses = 0
        self._tried_with: set[bytes] = set()
        self._doubted: NatProfile | None = None
        self.lifetime = LifetimeWatch(
            context,
            observers.stun_servers,
            partial(observers.new_client, trace=None),
            self._testing,
            measures=measures_lifetime,
            on_survived=on_survived,
            on_end=self._on_lifetime,
        )

    def follow(self, before: FamilyReport, after: FamilyReport) -> None:
        """Measures again what the observations no longer agree with."""
        if after.lost_bindings > before.lost_bindings and self.lifetime.doubt():
            self.lifetime.follow(self._findings)
            self._publish(self._findings)
        if after.moves > before.moves:
            self.retest(Doubt.ADDRESS.value)
        elif after.doubt and after.doubt is not before.doubt:
            self.retest(after.doubt.value)

    def retest(self, reason: str) -> None:
        self._tried_with.clear()
        self._meet_helpers()
        self._test_soon(reason)

    def _test_soon(self, reason: str) -> None:
        self._trigger, self._misses = reason, 0
        self._wakeup.set()

    def helpers_changed(self) -> None:
        # A test in progress looks again when it ends.
        if is_complete(self.profile) or self._testing.locked():
            return
        if self._findings.nat and self._findings.mapping is Dependence.UNKNOWN:
            self._take_sightings()
        if self._meet_helpers():
            self._test_soon("a new helper appeared")

    def _meet_helpers(self) -> bool:
        """Says whether any of those whom a test would ask is new, or has been away."""
        keys = self._observers.helper_keys()
        new = set(keys[:HELPERS_TRIED]) - self._tried_with
        self._tried_with = self._tried_with.intersection(keys) | new
        return bool(new)

    async def run(self) -> None:
        if self.profile.udp is None and not await self._observers.dedicated():
            self._publish(unmeasured(NO_HELP))
            await self._wakeup.wait(JOIN_GRACE_S)
        while True:
            while not self._budget.take(self._host.clock.now()):
                await trio.sleep(TEST_SPACING_S / 2)
            report = await self.test(Options())
            settled = is_settled(report.profile, self._last_found) and not self._doubted
            wait = wait_before_retest(
                report.profile,
                settled=settled,
                misses=self._misses,
                hopeless=self._surveys.hopeless and not self._doubted,
                regular_s=self._retest_s,
            )
            self._misses = 0 if settled else self._misses + 1
            self.helpers_changed()
            # Spread out, or nodes that started together would test together for ever.
            await self._wakeup.wait(wait * self._host.rng.uniform(1, 1.25))
            self._trigger = self._trigger or _trigger_after(report.profile, settled)

    async def test(self, options: Options) -> CheckReport:
        """Tests now, and takes the result into account."""
        family = self._observers.family
        try:
            if (towards := await self._observers.find()) is None:
                if self.profile.udp is False and self._observers.udp_works():
                    self._publish(unmeasured(NO_HELP))
                return CheckReport(family=family, profile=unmeasured(NO_HELP))
            with self._observers.new_client(towards, options.trace) as client:
                async with self._testing:
                    trigger, self._trigger = self._trigger or "`check` asked for it", ""
                    self._meet_helpers()
                    survey = await self._surveys.run(client, self._findings.public_ips, self._on_ports)
                    survey.profile = self._consider(survey, trigger)
                if (options.extras or options.lifetime) and not survey.greetings and survey.profile.udp:
                    await survey.greet()
                await add_slow_tests(survey, options)
        except OSError as error:
            return CheckReport(family=family, profile=unmeasured(no_socket(error)))
        servers = tuple(greeting.server.primary for greeting in survey.greetings) or (towards,)
        return CheckReport(family=family, profile=survey.profile, servers=servers, notes=tuple(survey.notes))

    def _on_ports(self, so_far: NatProfile) -> None:
        """A punch need not wait for the rest of a node's first test."""
        if self._findings.nat is None and so_far.allocation is not Allocation.UNKNOWN:
            self._publish(so_far)

    def _consider(self, survey: NatSurvey, trigger: str) -> NatProfile:
        """Returns the test's findings, and those of earlier tests that still hold."""
        old, self._last_found = self._findings, survey.profile
        revision = revise(old, survey.profile, in_doubt=self._doubted is not None)
        self._doubted = doubt_after(revision.ruling, self._doubted, survey.profile)
        if revision.ruling is Ruling.FAILED:
            return survey.profile
        if revision.ruling is Ruling.DOUBTED:
            self.retest(trigger)
            return survey.profile
        if revision.ruling is Ruling.NEW_NAT and old.mapped:
            self.lifetime.forget()
        found = with_sightings(revision.profile, self._observers.sightings())
        self.lifetime.follow(found)
        # Fruitless retries would fill the log with one row.
        if is_complete(found) or _gist(found) != _gist(self._logged):
            notes = tuple(survey.notes)
            self._log(
                found,
                summary(found),
                evolve(survey.evidence, trigger=trigger, believed=revision.reason, notes=notes),
            )
        self._publish(found)
        return found

    def _take_sightings(self) -> None:
        found = with_sightings(self._findings, self._observers.sightings())
        if _gist(found) != _gist(self._findings):
            self._log(found, summary(found), SurveyEvidence(trigger="a peer saw the main socket too"))
        self._publish(found)

    def _on_lifetime(self, result: tuple[LifetimeSearch, Address] | None) -> None:
        # The verdict is not repeated while a change of the NAT is being looked into.
        if result and not self._doubted:
            search, server = result
            lasted, gone = search.lifetime_s, search.expired_s
            reason = f"An idle binding lasted {lasted:g} s, and was gone after {gone:.1f} s."
            self._log(self._findings, reason, SurveyEvidence(servers=(server,)))
        self._publish(self._findings)

    def _publish(self, findings: NatProfile) -> None:
        self._findings = findings
        if (profile := self.lifetime.added_to(findings)) != self.profile:
            self.profile = profile
            self._netcheck.take_profile(self._observers.family, profile)

    def _log(self, findings: NatProfile, reason: str, evidence: SurveyEvidence) -> None:
        self._logged = findings
        self._recorder.log(
            NatVerdict(self.lifetime.added_to(findings), self._observers.family, evidence), reason
        )


def _trigger_after(result: NatProfile, settled: bool) -> str:
    if result.udp is False:
        return "UDP was blocked at the last test"
    return "it was time to test again" if settled else "the last test was not conclusive"


def _gist(profile: NatProfile) -> tuple[object, ...]:
    return (
        profile.udp,
        profile.nat,
        profile.possible_mappings,
        profile.possible_filterings,
        profile.allocation,
        sorted(profile.public_ips),
        profile.udp is None and profile.unknown.get("udp"),
    )
