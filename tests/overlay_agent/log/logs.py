"""Small logs for tests, and the command line run on them."""

import hashlib
import json

from attrs import frozen

from overlay_agent.base.decisions import Decision, Kind
from overlay_agent.log.query import Query
from overlay_agent.log.reader import LogReader
from overlay_agent.log.store import Store

NOON = 1772366400.0  # 2026-03-01T12:00:00Z


def id_of(name):
    return hashlib.sha256(name.encode(errors="replace")).hexdigest()[:32]


def decision(kind, outcome, reason="Because.", peer=None, *, node="alice", at=0.0, **evidence):
    return Decision(
        time=NOON + at,
        node=id_of(node),
        node_name=node,
        kind=Kind(kind),
        peer=peer and id_of(peer),
        peer_name=peer,
        outcome=outcome,
        reason=reason,
        evidence=evidence,
    )


def write(path, decisions, max_bytes=None, simulated=False):
    store = Store(path, max_bytes, simulated=simulated)
    for start in range(0, len(decisions), 100):
        store.append(decisions[start : start + 100])
    store.close()
    return path


def read(path):
    with LogReader([path]) as reader:
        return list(reader.rows(Query()))


@frozen
class Ran:
    status: int
    out: str
    err: str

    @property
    def lines(self):
        assert self.status == 0, self.err
        return [json.loads(line) for line in self.out.splitlines()]
