"""The commands of docs/questions.md run as written, but for flags that make each run small."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.loopback import clean_environment

PAGE = Path(__file__).parents[2] / "docs" / "questions.md"
_, *SECTIONS = re.split(r"^## ", PAGE.read_text(), flags=re.MULTILINE)
SWEEP = "--seeds 1 --duration 90s --set traffic.messages=1 --jobs 2"
ONE_CALL = "--set groups.1.count=2 --set groups.1.nat=ps-random --set calls.count=1 --set calls.lasts=3s"
# A flag that is given again takes the place of the first.
SMALLER = f"""
overlay-agent() {{
    case "$1 $2" in
    "sim calls") set -- "$@" {ONE_CALL} ;;
    "sweep few-servers") set -- "$@" --set groups.phones.count=2 {SWEEP} ;;
    "sweep home") set -- "$@" --peers 5 {SWEEP} ;;
    esac
    {sys.executable} -m overlay_agent "$@"
}}
"""
ANSWERS = [
    r"1 of 1 calls relayed.*peer-\d +1\.[56] +4\.[23]",
    r"groups.servers.count.*Peers left out.*groups.servers.count",
    r"policy.roles.threshold.*Fallbacks",
    r"No probe was answered.*From port.*(no-mapping|filter), at receiver-nat",
]


@pytest.mark.parametrize(
    ("section", "answer"), list(zip(SECTIONS, ANSWERS, strict=True)), ids=range(len(ANSWERS))
)
def test_the_commands_give_an_answer(tmp_path, section, answer):
    script = "".join(re.findall(r"^```sh\n(.*?)^```", section, re.MULTILINE | re.DOTALL))
    done = subprocess.run(
        ["bash", "-e", "-o", "pipefail", "-c", SMALLER + script],
        cwd=tmp_path,
        env=clean_environment() | {"PYTHONPATH": str(PAGE.parents[1]), "PATH": os.environ["PATH"]},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    assert re.search(answer, done.stdout, re.DOTALL | re.IGNORECASE), done.stdout
