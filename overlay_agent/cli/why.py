"""`overlay-agent why`."""

import shutil
import sys
import textwrap
from pathlib import Path

import click
from attrs import asdict, evolve

from overlay_agent.base.errors import InputError, OverlayError
from overlay_agent.cli.common import json_option, print_json, safe_text, state_option
from overlay_agent.cli.log_output import file_option, open_logs
from overlay_agent.cli.role_changes import read_changes
from overlay_agent.log.query import LoggedNode
from overlay_agent.log.reader import LogReader, ambiguous
from overlay_agent.log.why.history import Explanation, History
from overlay_agent.log.why.path import explain_path
from overlay_agent.log.why.replay import replay
from overlay_agent.log.why.role import explain_role, rebuild
from overlay_agent.system.role_policy import as_policy

ROLE = "role"
WIDEST = 100


@click.command()
@click.argument("subject", metavar="role|PEER")
@state_option
@file_option
@click.option("--node", metavar="N", help="Whose view to give, in a log of several nodes.")
@click.option("--at", metavar="T", help="The role at that time, such as 10m (ago), +90s or 14:30.")
@click.option(
    "--set",
    "changes",
    metavar="KEY=VALUE",
    multiple=True,
    help="Replay the role with another setting, such as roles.threshold=0.9 or labels.tier=core.",
)
@click.option(
    "--role-policy", metavar="FILE.py:FUNCTION", help="Replay the role with this policy, or with `default`."
)
@json_option
def command(
    subject: str,
    state: Path,
    files: tuple[Path, ...],
    node: str | None,
    at: str | None,
    changes: tuple[str, ...],
    role_policy: str | None,
    as_json: bool,
) -> None:
    """Explain the role, or the path to a peer, from the decision log.

    The node need not be running. A peer that is named "role" is given by its id. With --set or
    --role-policy, the policy is run again on the logged evidence.
    """
    about_role, replays = subject.strip().lower() == ROLE, bool(changes) or role_policy is not None
    if not about_role and (replays or at is not None):
        raise InputError(
            "--at, --set and --role-policy go with `why role` only. For a peer's past, use `log`."
        )
    change, policy = read_changes(changes), as_policy(role_policy)
    with open_logs(state, files) as reader:
        history = History(reader, _whose(reader, node))
        if at is not None:
            history = History(reader, history.node, history.timeframe.parse(at, day_end=True))
        fields: dict[str, object] = {"node": history.name, "node_id": history.node.id}
        if replays:
            found = replay(history, change, policy)
            explanation = found.explanation
            fields |= {
                "role": explanation.outcome,
                "logged_role": found.logged_role,
                "changed_at": found.changed_at,
                "role_at": found.role_at,
                "evidence_gaps": found.gaps,
            }
        elif about_role:
            explanation = explain_role(history)
            fields |= {"role": explanation.outcome, **_evidence_fields(history)}
        else:
            peer = _one(
                reader, subject, " Once the node has talked to it, as with `ping`, there is more to tell."
            )
            if peer.id == history.node.id:
                raise InputError(f"{peer.name} is this node itself; name another peer, or ask `why role`.")
            explanation = explain_path(history, peer)
            fields |= {"peer": peer.name, "peer_id": peer.id, "path": explanation.outcome}
    if as_json:
        details = [sentence for sentences in explanation.sections.values() for sentence in sentences]
        found_cause = explanation.diagnosis
        fields |= {
            "cause": found_cause and found_cause.cause,
            "certainty": found_cause and found_cause.certainty,
            "other_causes": list(found_cause.others) if found_cause else [],
            "settled_by": found_cause and found_cause.settled_by,
        }
        print_json(
            fields | {"summary": explanation.summary, "details": details, "advice": explanation.advice}
        )
    else:
        _print(explanation)


def _evidence_fields(history: History) -> dict[str, object]:
    if (rebuilt := rebuild(history)) is None:
        return {"evidence": None, "evidence_at": None}
    evidence = rebuilt.evidence
    plain = asdict(evolve(evidence, votes=())) | {"votes": [vote._asdict() for vote in evidence.votes]}
    figures = {"attempts": evidence.attempts, "successes": evidence.successes, "rate": evidence.rate}
    return {"evidence": plain | figures, "evidence_at": rebuilt.time}


def _whose(reader: LogReader, typed: str | None) -> LoggedNode:
    if typed is not None:
        return _one(reader, typed)
    nodes = reader.nodes(2)
    if not nodes:
        raise OverlayError("The log holds no decision yet.")
    if len(nodes) > 1:
        raise InputError(
            f"The log holds several nodes; choose one with --node, such as --node {nodes[0].name}."
        )
    return nodes[0]


def _one(reader: LogReader, typed: str, hint: str = "") -> LoggedNode:
    found = reader.find(typed)
    if not found:
        raise OverlayError(reader.not_found(typed) + hint)
    if len(found) > 1:
        raise ambiguous(typed, found)
    return found[0]


def _print(explanation: Explanation) -> None:
    click.echo(_wrap(explanation.summary, "", ""))
    if found := explanation.diagnosis:
        others = f"; or {' or '.join(found.others)}" if found.others else ""
        line = f"Cause: {found.cause} ({found.certainty}{others}). {found.settled_by or ''}"
        click.echo(_wrap(line.strip(), "", ""))
    for title, sentences in {**explanation.sections, "What you could change": explanation.advice}.items():
        if sentences:
            click.secho(f"\n{title}", bold=True)
            for sentence in sentences:
                click.echo(_wrap(sentence, "  - ", "    "))


def _wrap(sentence: str, first: str, rest: str) -> str:
    """Not in a pipe, so that grep finds a whole sentence."""
    text = safe_text(sentence)
    if not sys.stdout.isatty():
        return first + text
    width = min(WIDEST, shutil.get_terminal_size().columns)
    return textwrap.fill(
        text,
        width,
        initial_indent=first,
        subsequent_indent=rest,
        break_on_hyphens=False,
        break_long_words=False,
    )
