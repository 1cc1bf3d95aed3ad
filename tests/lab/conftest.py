"""Fixtures for tests behind kernel NATs. Mark such a module with `pytestmark = pytest.mark.lab`."""

import pytest

from sims.lab import Lab
from tests.needs import need_program, need_root

SHOWN_LOG_CHARACTERS = 1500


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
