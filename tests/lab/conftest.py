"""Fixtures for tests behind kernel NATs. Mark such a module with `pytestmark = pytest.mark.lab`."""

import time

import pytest

from sims.lab import Lab, wait_until
from tests.needs import need_program, need_root

SHOWN_LOG_CHARACTERS = 1500
# Several labs share two cores in CI. benchmarks/lab_deadlines.py holds the deadlines themselves.
SLACK_S = 45


def open_lab():
    need_root()
    for program in ("ip", "nft", "conntrack", "setpriv"):
        need_program(program)
    return Lab()


@pytest.fixture
def lab():
    with open_lab() as lab:
        yield lab


@pytest.fixture(scope="module")
def module_lab():
    """One lab for all the tests of a module, since nodes are slow to start."""
    with open_lab() as lab:
        yield lab


@pytest.fixture
def within(record_property):
    """Waits for something that has a deadline, and notes how long it took from `since`."""

    def wait(deadline_s, what, look, since=None):
        since = since or time.monotonic()
        seen = wait_until(look, deadline_s + SLACK_S, what, every=0.25)
        record_property("deadline", (what, time.monotonic() - since, deadline_s))
        return seen

    return wait


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """A failure shows the end of what each program in the lab printed."""
    report = yield
    if report.failed and call.when != "teardown":
        for lab in getattr(item, "funcargs", {}).values():
            if isinstance(lab, Lab):
                for program in lab.programs:
                    if output := program.output()[-SHOWN_LOG_CHARACTERS:]:
                        report.sections.append((program.log.name, output))
    return report
