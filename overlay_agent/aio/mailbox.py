"""Hands the inbox's messages to asyncio tasks, so that no cancellation loses one.

asyncio may cancel a task whose result is ready. So a message is first only offered, and leaves the inbox once
a task has resumed with it, which nothing can then interrupt.
"""

import asyncio
from math import inf

import trio

from overlay_agent.aio.guest import Job, first_of, outlast
from overlay_agent.api import node as api
from overlay_agent.api.values import Message
from overlay_agent.base.member import Member

# An offer outlasts its reader, or one with short time-outs would never see a read of the disk end. Meanwhile
# `recv` cannot read the inbox.
LINGER_S = 1.0


class Mailbox:
    def __init__(self, node: api.Node) -> None:
        self._node = node
        self._job: Job[None] | None = None
        self._idle = trio.CancelScope()
        self._readers = 0
        self._offer: asyncio.Future[Message] = asyncio.get_running_loop().create_future()
        self._taken = trio.Event()

    async def receive(self) -> Message:
        self._node._check_running()
        self._readers += 1
        try:
            while not self._offer.done():
                self._node._check_running()
                if self._job is None or self._job.ended.done():
                    self._idle = trio.CancelScope()
                    self._job = Job(self._make_offers)
                job, self._idle.deadline = self._job, inf
                await first_of(self._offer, job.ended)
                if job.ended.done():
                    await job.result()
            message = self._offer.result()
            self._withdraw()
            self._taken.set()
            return message
        finally:
            self._readers -= 1
            if not self._readers and self._job and not self._job.ended.done():
                self._idle.deadline = trio.current_time() + LINGER_S

    async def stop(self) -> None:
        """Returns once all that was received has left the inbox."""
        if self._job and not self._job.ended.done():
            self._idle.cancel()
            await outlast(self._job.ended)

    def _withdraw(self) -> None:
        self._offer = self._offer.get_loop().create_future()

    async def _make_offers(self) -> None:
        messaging = self._node._inner.messaging
        with self._node._running(), self._idle:
            async with messaging.reading:
                while True:
                    message, self._taken = await messaging.first(), trio.Event()
                    self._offer.set_result(Message(Member(message.sender, message.sender_name), message.data))
                    try:
                        await self._taken.wait()
                    finally:
                        if self._taken.is_set():
                            with trio.CancelScope(shield=True):
                                await messaging.inbox.remove(message)
                        else:
                            self._withdraw()
