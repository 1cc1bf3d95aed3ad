import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from random import Random

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from peers.tcp_framing import Deframer, frame
from peers.ticket import Ticket
from tests.fuzz import wire_examples
from tests.fuzz.targets import TARGETS, TICKET
from tests.needs import need

quick = settings(
    max_examples=40, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
# Each is a place, a number of bytes to take out there, and bytes to put in.
splices = st.lists(st.tuples(st.integers(0, 2047), st.integers(0, 4), st.binary(max_size=4)), max_size=3)


@pytest.mark.parametrize("name", TARGETS)
def test_every_seed_is_accepted_and_may_be_cut_anywhere(name):
    for seed in TARGETS[name].seeds:
        TARGETS[name].check(seed)
        for length in range(len(seed)):
            TARGETS[name].feed(seed[:length])


@pytest.mark.parametrize("name", TARGETS)
@quick
@given(choice=st.integers(0, 255), splices=splices)
def test_a_damaged_input_is_refused_cleanly_or_read_soundly(name, choice, splices):
    data = bytearray(TARGETS[name].seeds[choice % len(TARGETS[name].seeds)])
    for place, removed, inserted in splices:
        place %= len(data) + 1
        data[place : place + removed] = inserted
    TARGETS[name].feed(bytes(data))


@pytest.mark.parametrize("tag", wire_examples.CLASSES)
def test_a_message_with_fields_of_the_wrong_type_is_refused_cleanly_or_read_soundly(tag):
    rng = Random(tag)
    for _ in range(60):
        TARGETS["wire_message"].feed(wire_examples.message(tag, rng, wrong_share=0.15))


@quick
@given(st.lists(st.tuples(st.integers(0, 400), st.sampled_from(["\n", "\r\n> ", " ", "\u200b", "\\\n"]))))
def test_a_ticket_survives_being_broken_anywhere(breaks):
    text = TICKET.encode()
    for place, gap in breaks:
        text = text[:place] + gap + text[place:]
    assert Ticket.parse(text) == TICKET


@quick
@given(st.lists(st.binary(max_size=300)), st.integers(1, 400))
def test_framed_packets_come_out_whole_however_the_stream_is_cut(packets, step):
    stream, deframer = b"".join(map(frame, packets)), Deframer()
    assert [p for at in range(0, len(stream), step) for p in deframer.feed(stream[at : at + step])] == packets


def test_a_short_seeded_fuzz_run_finds_nothing(tmp_path):
    need(find_spec("atheris"), "the package atheris")
    command = [sys.executable, "-m", "tests.fuzz.run", "--runs", "3000", "--seed", "1", "--out", tmp_path]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count(": passed 3,000 inputs") == len(TARGETS)
