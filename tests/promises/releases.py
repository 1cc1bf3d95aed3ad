"""Released versions of the program, taken from git history, to run beside today's."""

import subprocess
import sys
from pathlib import Path

from attrs import frozen

from tests.loopback import TIMEOUT_S, clean_environment
from tests.needs import need, need_program

ROOT = Path(__file__).parents[2]
RELEASES = ["827fe30", "eff625b"]
PACKAGES = ["overlay_agent", "peers", "planner", "sims"]
MANUAL = ["README.md", "docs", "examples"]


@frozen
class Version:
    name: str
    folder: Path

    @property
    def environment(self):
        # The safe path keeps the working folder, which may be today's checkout, out of the search.
        return clean_environment() | {"PYTHONPATH": str(self.folder), "PYTHONSAFEPATH": "1"}

    def python(self, *arguments, **options):
        line = [sys.executable, *map(str, arguments)]
        options = {"input": "", "text": True} | options
        done = subprocess.run(line, env=self.environment, capture_output=True, timeout=TIMEOUT_S, **options)
        assert done.returncode == 0, f"{self.name}: {arguments}: {done.stderr}"
        return done.stdout

    def run(self, *arguments, **options):
        return self.python("-m", "overlay_agent", *arguments, **options)


def install(commit, folder):
    git = [need_program("git"), "-C", ROOT]
    archive = subprocess.run([*git, "archive", commit, *PACKAGES, *MANUAL], capture_output=True)
    need(archive.returncode == 0, f"a git clone whose history holds the release {commit}")
    subprocess.run([need_program("tar"), "-x", "-C", folder], input=archive.stdout, check=True)
    release = Version(commit, folder)
    assert release.python("-c", "import overlay_agent; print(overlay_agent.__file__)").startswith(str(folder))
    return release
