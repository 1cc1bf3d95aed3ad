import time

import pytest

from overlay_agent.cli.main import main
from tests.overlay_agent.log.logs import Ran


@pytest.fixture
def cli(capsys):
    def run(*args):
        with pytest.raises(SystemExit) as stopped:
            main([str(each) for each in args])
        return Ran(stopped.value.code, *capsys.readouterr())

    return run


@pytest.fixture(autouse=True)
def one_hour_east():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "CET-1")
        time.tzset()
        yield
    time.tzset()
