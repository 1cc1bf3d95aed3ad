"""What the command line does before it has a node to talk to."""

import importlib.metadata
import re
import subprocess
import sys
from pathlib import Path

import click
import pytest

from overlay_agent.cli.common import format_table
from overlay_agent.cli.main import cli, main
from tests.fuzz.targets import TICKET
from tests.loopback import TIMEOUT_S
from tests.needs import need_program

ROOT = Path(__file__).parents[3]


@pytest.fixture
def command(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(list(map(str, arguments)))
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.mark.parametrize("name", cli.list_commands(click.Context(cli)))
def test_every_listed_command_has_help(command, name):
    status, out, _ = command(name, "--help")
    assert (status, out.split()[:3]) == (0, ["Usage:", "overlay-agent", name])


def test_version(command):
    assert command("--version")[:2] == (0, f"overlay-agent {importlib.metadata.version('overlay-agent')}\n")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--listen", "127.0.0.1:99999"], "0 to 65535"),
        (["--listen", "127.0.0.2"], "at most one IPv4"),
        (["--advertise", ":4000"], "leads nowhere"),
        (["--join", "hello"], "not a ticket"),
        (["--join", ""], "ticket is empty"),
        (["--join", TICKET.encode()[:-9]], "cut short"),
        (["--join", "no/such.txt"], "Cannot read no/such.txt"),
        (["--name", "a:b"], "no colon"),
        (["--role", "boss"], "'supernode'"),
        (["--expose", "ssh"], "no '='"),
        (["--expose", "a=:1", "--expose", "a=:2"], "exposed twice"),
        (["--metrics", "127.0.0.1"], "no port"),
        (["--config", "missing.toml"], "Cannot read missing.toml"),
        (["--lisen", "x"], "--listen"),
    ],
)
def test_a_bad_flag_gets_one_line_and_leaves_no_state(command, tmp_path, flags, cause):
    status, out, err = command("run", "--state", tmp_path / "state", "--listen", "127.0.0.1", *flags)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err
    assert TICKET.encode()[10:40] not in err
    assert not (tmp_path / "state").exists()


OPTIONS = [
    (name, each)
    for name in cli.list_commands(click.Context(cli))
    for each in cli.get_command(None, name).params
    if isinstance(each, click.Option)
]


@pytest.mark.parametrize("empty", ["", " "])
@pytest.mark.parametrize("variable", sorted({each.envvar for _, each in OPTIONS if each.envvar}))
def test_an_empty_variable_is_refused(command, monkeypatch, tmp_path, variable, empty):
    monkeypatch.setenv("OVERLAY_AGENT_STATE", str(tmp_path))
    monkeypatch.setenv(variable, empty)
    status, out, err = command(*(["check"] if "PASSWORD" in variable else ["run", "--check"]))
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert variable in err or empty


def test_a_flag_goes_over_an_empty_variable(command, monkeypatch, tmp_path):
    monkeypatch.setenv("OVERLAY_AGENT_STATE", "")
    assert command("stop")[::2] == (
        2,
        "Error: OVERLAY_AGENT_STATE is set, but empty; give it a value, or unset it.\n",
    )
    assert command("run", "--check", "--state", tmp_path)[0] == 0


def test_no_option_takes_an_empty_value():
    def takes_it(option):
        try:
            option.type.convert("", option, None)
        except click.BadParameter:
            return False
        return True

    valued = [(name, each) for name, each in OPTIONS if not each.is_flag and not each.count]
    assert len(valued) > 50 and [(name, each.name) for name, each in valued if takes_it(each)] == []


def test_an_unknown_command_suggests_the_nearest(command):
    status, _, err = command("stats")
    assert (status, "did you mean 'status'" in err) == (2, True)


@pytest.mark.parametrize(
    ("words", "offered"), [("sta", "status"), ("run --role su", "supernode"), ("recv --t", "--timeout")]
)
def test_the_shell_can_complete(command, monkeypatch, words, offered):
    monkeypatch.setenv("_OVERLAY_AGENT_COMPLETE", "bash_complete")
    monkeypatch.setenv("COMP_WORDS", f"overlay-agent {words}")
    monkeypatch.setenv("COMP_CWORD", str(len(words.split())))
    assert command()[:2] == (0, f"plain,{offered}\n")


def test_tables_line_up_and_hold_only_text():
    assert format_table([("名前", 1), ("a\x1b", None)]) == "名前   1\na\\x1b  -"


@pytest.mark.parametrize("name", ["overlay-agent.service", "overlay-agent-user.service"])
def test_systemd_accepts_the_unit_and_the_program_its_commands(tmp_path, name):
    unit = (ROOT / "packaging" / name).read_text()
    for verb, *flags in map(str.split, re.findall(r"^Exec\w+=\S+ (.*)", unit, re.MULTILINE)):
        known = {flag for each in cli.get_command(None, verb).params for flag in each.opts}
        assert set(flags[::2]) <= known
    installed = str(Path(sys.executable).with_name("overlay-agent"))
    (tmp_path / name).write_text(re.sub(r"[%\w/.-]+/bin/overlay-agent", installed, unit))
    line = [need_program("systemd-analyze"), "verify", f"./{name}"]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, timeout=TIMEOUT_S)
    assert (done.returncode, "overlay-agent" in done.stderr) == (0, False), done.stderr
