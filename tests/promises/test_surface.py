"""No name, argument, command, flag, key or view that a release's manual shows goes away."""

import re
from pathlib import Path

import pytest

SURFACE = Path(__file__).with_name("surface.py")
NEEDS = "needs: "
# These pages are for those who change the code.
NOT_FOR_USERS = ("architecture", "contributing", "protocol", "specifications")
CODE = re.compile(r"```.*?```|`[^`]+`", re.DOTALL)
PYTHON_LINE = re.compile(r"\w+\.(\S+)(?: takes (\w+)| is a ([A-Z]\w+))?")


def words_shown(version):
    """Every word in the code of the manual and of the examples."""
    pages = [version.folder / "README.md", *version.folder.glob("docs/*.md")]
    code = [
        each for page in pages if page.stem not in NOT_FOR_USERS for each in CODE.findall(page.read_text())
    ]
    code += [example.read_text() for example in version.folder.glob("examples/*.py")]
    return set(re.findall(r"\w+", " ".join(code)))


def is_shown(line, words):
    """Commands show themselves in `--help`, and views in the log."""
    if line.startswith(("command ", "view ")):
        return True
    if line.startswith(("config key ", "scenario key ")):
        return words.issuperset(line.split()[-1].split("."))
    name, argument, base = PYTHON_LINE.match(line).groups()
    # `async with` and `for` use the special methods without naming them.
    named = [each for each in (*name.split("."), argument, base) if each and not each.startswith("__")]
    return words.issuperset(set(named) - {"self"})


@pytest.fixture(scope="module")
def surfaces(release, today):
    return [set(version.python(SURFACE).splitlines()) for version in (release, today)]


def test_all_that_the_manual_showed_is_still_there(release, surfaces):
    then, now = surfaces
    words = words_shown(release)
    promised = {line for line in then if not line.startswith(NEEDS) and is_shown(line, words)}
    assert promised >= {
        "command run takes --join with a value",
        "config key roles.threshold",
        "overlay_agent.open_node takes join by name",
        "overlay_agent.Node.send is a async function",
    }
    assert not promised - now, "\n".join(["No longer true:", *sorted(promised - now)])


def test_nothing_that_was_released_demands_more(surfaces):
    then, now = surfaces
    demands = [line.removeprefix(NEEDS).split("\t") for line in now - then if line.startswith(NEEDS)]
    assert sorted((name, what) for name, what in demands if f"{name} exists" in then) == []
