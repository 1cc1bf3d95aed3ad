"""The check of a certificate in each handshake, and a newcomer's way to its first one.

A record carries its node's certificate, which the other side judges by its own ledger. That ledger may be
behind, so three things can happen before there is a session to catch up in.

- **Proofs.** The other side may not know the admin that signed the certificate, or the present owner key. A
  responder adds the proofs when the two charters differ, and an initiator once it has been refused.
- **A hearing.** The other side may still believe an admin that the owner has since removed, and whose
  removals the owner has undone. The proofs hold the brief of a dismissal, and a node that lacks its list lets
  the peer in for a moment, with no right but to hand that over. A guest that claims to be a supernode gets
  one too, since it may not know that it is a guest.
- **An application.** A newcomer shows its invitation in whichever message it sends. As a responder it is a
  new hub at an old one's address, and the node that invited it finds it by dialling as before.
"""

from collections.abc import Callable
from contextlib import suppress

from attrs import evolve

from overlay_agent.base.context import NodeContext
from overlay_agent.base.decisions.trust import TrustEntry, TrustOutcome
from overlay_agent.base.signals import Signal
from overlay_agent.link.gate import Gate
from overlay_agent.trust.credentials import Credentials, open_all
from overlay_agent.trust.sponsor import Sponsor
from peers.bounded import TokenBucket, put_newest
from peers.handshake import Hello
from peers.identity import id_of
from peers.record import Record
from peers.trust.application import Application
from peers.trust.denial import Denial
from peers.trust.first_format import is_first_format
from peers.trust.ledger import Ledger
from peers.trust.shelf import ShelfName
from peers.wire.codec import MalformedError, NodeId
from peers.wire.trust import MAX_PROOFS, Enrolled, Summary

MAX_DOUBTERS = 256


def summary_of(ledger: Ledger) -> Summary:
    return Summary(ledger.sums, len(ledger.shelves[ShelfName.ROLL]))


class CertificateGate(Gate):
    """While the overlay is open it admits everyone, and only notes when another node does not."""

    def __init__(
        self,
        context: NodeContext,
        credentials: Credentials,
        sponsor: Sponsor,
        application: Application | None,
        dial_again: Callable[[], object],
    ) -> None:
        self._clock = context.host.clock
        self._rng = context.host.rng
        self._recorder = context.recorder
        self._credentials = credentials
        self._sponsor = sponsor
        self._application = application
        self._dial_again = dial_again
        # Peers whose next initiation from here carries the proofs, and these statements too.
        self._doubters: dict[NodeId, tuple[bytes, ...]] = {}
        # Whoever was shut out may knock for ever.
        self._rows = TokenBucket(rate=1 / 60, burst=10)
        self.denied_by: Signal[NodeId] = Signal()

    def introduce(self, ours: Hello, to: NodeId) -> Hello:
        if (ledger := self._credentials.ledger) is None:
            return ours
        statements = (*self._proofs(ledger), *self._doubters[to]) if to in self._doubters else ()
        return self._completed(ours, ledger, statements)

    def respond(self, record: Record, theirs: Hello, ours: Hello, again: Callable[[], None]) -> Hello | None:
        if (ledger := self._credentials.ledger) is None:
            return ours
        self._credentials.take(theirs.statements, record.id)
        denial, welcome = self._credentials.denial(record), tuple[bytes, ...]()
        if theirs.application:
            # A member that applies for new terms keeps the old ones meanwhile.
            answer = self._sponsor_for(record, theirs.application, again if denial else lambda: None)
            if denial and answer is None:
                return None
            welcome = answer.statements if answer else ()
            if denial and answer:
                denial = answer.denial or self._credentials.denial(record)
        if denial and self._gets_a_hearing(record, theirs):
            denial = None
        if denial and self._rows.take(self._clock.now()):
            entry = TrustEntry(TrustOutcome.TURNED_AWAY, record.id, denial=denial)
            self._recorder.log(entry, f"Refused a session: {denial.replace('-', ' ')}.", record)
        proofs = self._proofs(ledger, for_newcomer=not record.certificate) if self._differs(theirs) else ()
        return evolve(self._completed(ours, ledger, (*proofs, *welcome)), denial=denial)

    def admits(self, record: Record, theirs: Hello) -> bool:
        credentials = self._credentials
        credentials.take(theirs.statements, record.id)
        is_member = credentials.admits(record)
        if theirs.application and not is_member:
            self._sponsor_responder(record, theirs.application)
        # A newcomer may have no way yet to judge the one that refuses it.
        is_believed = is_member or (self._application is not None and not credentials.certificate)
        if theirs.denial:
            self._on_denial(record, theirs, is_believed)
            return False
        if is_member:
            self.denial = None
            self._doubters.pop(record.id, None)
        return is_member or self._gets_a_hearing(record, theirs)

    def _on_denial(self, record: Record, theirs: Hello, is_believed: bool) -> None:
        assert theirs.denial
        if self._differs(theirs) and record.id not in self._doubters:
            put_newest(self._doubters, record.id, (), MAX_DOUBTERS)
            if theirs.denial is Denial.NOT_A_MEMBER and self._credentials.standing(
                self._credentials.identity.id
            ):
                # It has not seen the proofs, so there is nothing to report yet.
                return
        if is_believed:
            before, self.denial = self.denial, theirs.denial
            if theirs.denial is not before and self._rows.take(self._clock.now()):
                entry = TrustEntry(TrustOutcome.DENIED, denial=theirs.denial)
                self._recorder.log(entry, theirs.denial.sentence, record)
            self.denied_by.emit(record.id)

    def _completed(self, hello: Hello, ledger: Ledger, statements: tuple[bytes, ...]) -> Hello:
        held, application = self._credentials.certificate, self._application
        if application and not (held and held.body.invitation == application.offer.body.tag):
            hello = evolve(hello, application=application.raw)
        shown = tuple(dict.fromkeys(statements))[-MAX_PROOFS:]
        return evolve(hello, ledger=summary_of(ledger), statements=shown)

    def _differs(self, theirs: Hello) -> bool:
        ledger, charter = self._credentials.ledger, ShelfName.CHARTER
        return bool(ledger and theirs.ledger and theirs.ledger.sums[charter] != ledger.shelves[charter].sum)

    def _proofs(self, ledger: Ledger, for_newcomer: bool = False) -> tuple[bytes, ...]:
        """With one brief only, so that the handshake fits a packet. Any that the peer lacks will do."""
        proofs, held = self._credentials.proofs(), self._credentials.certificate
        rests_on_a_list = held is not None and held.digest in ledger.charter.kept
        if (dismissals := ledger.charter.dismissals) and (rests_on_a_list or not for_newcomer):
            proofs.append(self._rng.choice([dismissals[-1], self._rng.choice(dismissals)]).brief)
        return tuple(proofs)

    def _gets_a_hearing(self, record: Record, theirs: Hello) -> bool:
        if self._credentials.denial(record) is Denial.GUEST_SUPERNODE:
            return True
        if (ledger := self._credentials.ledger) is None or not ledger.charter.awaits_a_list:
            return False
        is_accused = any(each.body.member == record.id for each in ledger.charter.briefs)
        return self._differs(theirs) and not is_accused

    def _sponsor_for(self, record: Record, raw: bytes, answered: Callable[[], object]) -> Enrolled | None:
        """The answer to an application, or None while the node that made the invitation is being asked."""
        application, ledger = Application.open(raw), self._credentials.ledger
        if ledger is None or (application.key, application.name) != (record.key, record.name):
            raise MalformedError("the application is another node's")
        offer = application.offer
        if ledger.denies_application(record.id, offer.body):
            return Enrolled(denial=Denial.REMOVED)
        given = [each for each in ledger.heads(record.id) if each.body.invitation == offer.body.tag]
        # An old invitation holds no proofs, which only its maker can give.
        if given and (record.certificate or not is_first_format(offer.raw)):
            return Enrolled((given[0].raw,))
        if ledger.is_removed(id_of(offer.body.inviter)):
            return Enrolled(denial=Denial.INVITATION_VOID)
        return self._sponsor.apply(application, answered)

    def _sponsor_responder(self, record: Record, raw: bytes) -> None:
        """The answer goes with this node's next initiation."""

        def ask() -> None:
            answer = self._sponsor_for(record, raw, ask)
            if answer and answer.statements:
                # The rest comes with the charter, once there is a session, and would only swell the packet.
                needed = tuple(each.raw for each in open_all(answer.statements) if not each.owner)
                put_newest(self._doubters, record.id, needed, MAX_DOUBTERS)
                self._dial_again()

        with suppress(MalformedError):
            ask()
