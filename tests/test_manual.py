"""The manual's commands run as written, and its links lead somewhere."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests.loopback import clean_environment

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md"))]
TIMEOUT_S = 300
# These set up the checkout that this test already runs in. CI runs the make targets by themselves.
SETTING_UP = re.compile(
    r"(make|git clone|cd overlay-agent|pip install|source|\.) ?.*venv.*|(make|pip install|git clone) .*"
)


def commands_of(page):
    """Blocks marked `sh` run, in one shell. Those marked `console` need other machines, or root."""
    blocks = re.findall(r"^```sh\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)
    return [line for line in "".join(blocks).splitlines() if not SETTING_UP.fullmatch(line)]


@pytest.mark.parametrize("page", ["README.md", "docs/first-overlay.md"])
def test_the_commands_run_as_written(tmp_path, page):
    lines = commands_of(page)
    # The only loopback address that macOS has.
    assert all("--listen 127.0.0.1 " in line for line in lines if "overlay-agent run" in line)
    message = next(re.search(r"""["'](.+)["']""", line)[1] for line in lines if "overlay-agent send" in line)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    env = clean_environment() | {"PATH": path, "HOME": str(tmp_path), "XDG_STATE_HOME": str(tmp_path)}
    with (tmp_path / "output").open("w+") as output:
        shell = subprocess.Popen(
            ["bash", "-e", "-o", "pipefail", "-c", "\n".join(lines)],
            cwd=tmp_path,
            env=env,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
        try:
            shell.wait(TIMEOUT_S)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
    said = (tmp_path / "output").read_text()
    assert shell.returncode == 0, said
    assert f": {message}\n" in said


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    broken = []
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)(?:#([^)\s]+))?\)", page.read_text()):
        target = page.parent / file if file else page
        headings = (
            re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor and target.is_file() else []
        )
        anchors = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
        if not target.exists() or (anchor and anchor not in anchors):
            broken.append(f"{file}#{anchor}")
    assert broken == []


def test_the_map_of_the_specifications_names_real_files_and_tests():
    page = (ROOT / "docs/specifications.md").read_text()
    tests = "".join(file.read_text() for file in ROOT.glob("tests/**/test_*.py"))
    files, names = re.findall(r"`(\S+\.py)`", page), re.findall(r"`(test_\w+)`", page)
    assert files and names
    assert [
        each for each in files if not any((ROOT / top / each).exists() for top in ("", "overlay_agent"))
    ] == []
    assert [name for name in names if f"def {name}(" not in tests] == []
