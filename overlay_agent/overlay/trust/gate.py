"""The check of a certificate in each handshake, and a newcomer's way to its first one."""

from collections.abc import Callable
from contextlib import suppress

from attrs import evolve

from overlay_agent.base.context import NodeContext
from overlay_agent.base.decisions.trust import TrustEntry, TrustOutcome
from overlay_agent.base.signals import Signal
from overlay_agent.link.gate import Gate
from overlay_agent.overlay.trust.credentials import Credentials
from overlay_agent.overlay.trust.sponsor import Sponsor
from peers.bounded import TokenBucket
from peers.handshake import Hello
from peers.record import Record
from peers.trust.application import Application
from peers.trust.denial import Denial
from peers.trust.statements import Certificate, open_signed
from peers.wire.codec import MalformedError, NodeId


class CertificateGate(Gate):
    """While the overlay is open it admits everyone, and only notes when another node does not."""

    def __init__(
        self,
        context: NodeContext,
        credentials: Credentials,
        sponsor: Sponsor,
        application: Application | None,
    ) -> None:
        self._clock = context.host.clock
        self._recorder = context.recorder
        self._credentials = credentials
        self._sponsor = sponsor
        self._application = application
        # Whoever was shut out may knock for ever.
        self._rows = TokenBucket(rate=1 / 60, burst=10)
        self.denied_by: Signal[NodeId] = Signal()

    def introduce(self, ours: Hello) -> Hello:
        if (ledger := self._credentials.ledger) is None:
            return ours
        held, application = self._credentials.certificate, self._application
        if application and not (held and held.body.invitation == application.offer.body.tag):
            ours = evolve(ours, application=application.raw)
        return evolve(ours, removals=ledger.removals.sum)

    def respond(self, record: Record, theirs: Hello, ours: Hello, again: Callable[[], None]) -> Hello | None:
        if (ledger := self._credentials.ledger) is None:
            return ours
        denial = self._credentials.denial(record)
        if theirs.application and denial is not Denial.REMOVED:
            application = Application.open(theirs.application)
            if (application.key, application.name) != (record.key, record.name):
                raise MalformedError("the application is another node's")
            held = ledger.certificate_of(record.id)
            if held and held.body.invitation == application.offer.body.tag:
                ours = evolve(ours, certificate=held.raw)
            elif not ledger.holds(application.offer):
                denial = denial and Denial.INVITATION_VOID
            else:
                # A member that applies for new terms keeps the old ones meanwhile.
                refusal = self._sponsor.apply(application, again if denial else lambda: None)
                if denial and (denial := refusal) is None:
                    return None
        if denial is None:
            return evolve(ours, removals=ledger.removals.sum)
        if self._rows.take(self._clock.now()):
            entry = TrustEntry(TrustOutcome.TURNED_AWAY, record.id, denial=denial)
            self._recorder.log(entry, f"Refused a session: {denial.value.replace('-', ' ')}.", record)
        return evolve(ours, denial=denial)

    def admits(self, record: Record, theirs: Hello) -> bool:
        if not self._credentials.admits(record):
            return False
        if theirs.certificate:
            with suppress(MalformedError):
                self._credentials.add_certificates([open_signed(Certificate, theirs.certificate)])
        before, self.denial = self.denial, theirs.denial
        if theirs.denial:
            if theirs.denial is not before and self._rows.take(self._clock.now()):
                self._recorder.log(
                    TrustEntry(TrustOutcome.DENIED, denial=theirs.denial), theirs.denial.sentence, record
                )
            self.denied_by.emit(record.id)
        return theirs.denial is None
