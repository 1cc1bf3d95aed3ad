"""Passing a newcomer's application on to the node that invited it, and holding the answer for it."""

from collections.abc import Callable
from functools import partial

from overlay_agent.base.context import NodeContext
from overlay_agent.base.errors import OverlayError
from overlay_agent.link.peer import Peer
from overlay_agent.link.requests import Requests
from overlay_agent.overlay.connector import Connector
from overlay_agent.trust.credentials import Credentials
from overlay_agent.trust.invitations import Invitations
from peers.bounded import put_newest
from peers.identity import id_of
from peers.trust.application import Application
from peers.trust.denial import Denial
from peers.wire.codec import MalformedError
from peers.wire.trust import Enrol, Enrolled

ADMIN_TIMEOUT_S = 8.0
# Long enough for the newcomer's next try to find the answer.
ANSWER_MEMORY_S = 10.0
MAX_ANSWERS = 1024
MAX_PENDING = 256
# So that one invitation, which anyone may have copied, cannot take all the places.
MAX_PENDING_FOR_ONE_INVITATION = 64


class Sponsor:
    def __init__(
        self,
        context: NodeContext,
        credentials: Credentials,
        invitations: Invitations,
        requests: Requests,
        connector: Connector,
    ) -> None:
        self._clock = context.host.clock
        self._tasks = context.tasks
        self._credentials = credentials
        self._invitations = invitations
        self._requests = requests
        self._connector = connector
        self._pending: set[Application] = set()
        self._answers: dict[Application, Enrolled] = {}
        requests.serve_async(Enrol, self._on_enrol)

    def apply(self, application: Application, answered: Callable[[], object]) -> Enrolled | None:
        """The inviter's answer, if there is one yet. A certificate that it gives goes into the ledger."""
        if answer := self._answers.get(application):
            return answer
        tag = application.offer.body.tag
        rivals = sum(each.offer.body.tag == tag for each in self._pending)
        has_room = len(self._pending) < MAX_PENDING and rivals < MAX_PENDING_FOR_ONE_INVITATION
        if has_room and application not in self._pending:
            self._pending.add(application)
            self._tasks.start_soon(partial(self._ask, application, answered))
        return None

    async def _ask(self, application: Application, answered: Callable[[], object]) -> None:
        inviter = id_of(application.offer.body.inviter)
        try:
            if inviter == self._credentials.identity.id:
                answer = await self._enrol(application)
            else:
                peer = await self._connector.connect(inviter, ADMIN_TIMEOUT_S)
                answer = await self._requests.ask(peer, Enrol(application.raw), Enrolled, ADMIN_TIMEOUT_S)
                self._credentials.take(answer.statements, inviter)
        except OverlayError:
            answer = Enrolled(denial=Denial.ADMIN_AWAY)
        finally:
            self._pending.remove(application)
        put_newest(self._answers, application, answer, MAX_ANSWERS)
        self._clock.call_later(ANSWER_MEMORY_S, partial(self._answers.pop, application, None))
        answered()

    async def _on_enrol(self, peer: Peer, request: Enrol) -> Enrolled:
        try:
            return await self._enrol(Application.open(request.application))
        except MalformedError:
            return Enrolled(denial=Denial.INVITATION_VOID)

    async def _enrol(self, application: Application) -> Enrolled:
        if not self._credentials.is_closed:
            return Enrolled(denial=Denial.INVITATION_VOID)
        result = await self._invitations.enrol(application)
        return Enrolled(denial=result) if isinstance(result, Denial) else Enrolled(tuple(result))
