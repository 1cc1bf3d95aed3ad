import time
from enum import StrEnum

import pytest
from attrs import Factory, field, frozen
from attrs.validators import le

from overlay_agent.base.errors import InputError
from overlay_agent.system.toml_table import parse_toml, read_toml
from overlay_agent.system.user_files import MAX_FILE_BYTES
from peers.durations import Seconds


class Colour(StrEnum):
    DARK_RED = "dark-red"
    BLUE = "blue"


@frozen
class Event:
    at: Seconds


@frozen
class Policy:
    share: float = field(default=0.5, validator=le(1))
    votes: int = 3


@frozen
class Example:
    name: str = ""
    on: bool = False
    colour: Colour = Colour.BLUE
    wait_s: float = 1
    policy: Policy = Policy(votes=12)
    events: tuple[Event, ...] = ()
    weights: dict[str, float] = Factory(dict)


CLEAN = """\
name = "zoë"
on = true
colour = "dark-red"
wait_s = "10m"
[policy]
share = 0.75
[weights]
"a:-1" = 2
[[events]]
at = 5
"""
EXPECTED = Example("zoë", True, Colour.DARK_RED, 600, Policy(0.75, 12), (Event(5),), {"a:-1": 2})


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace('"zoë"', "\u201czoë\u201d").replace(" = ", "\u00a0=\u00a0").encode(),
        CLEAN.replace("true", "TRUE").replace("wait_s", "Wait-S").replace("[policy]", "[ Policy ]").encode(),
        CLEAN.replace("dark-red", " Dark Red ").replace("0.75", '"75%"').replace("true", '"yes"').encode(),
        CLEAN.replace("[[events]]", "[events]").encode(),
    ],
    ids=range(10),
)
def test_files_as_people_save_them_read_like_clean_ones(tmp_path, data):
    (tmp_path / "f.toml").write_bytes(data)
    assert read_toml(tmp_path / "f.toml").structure(Example) == EXPECTED


def test_curly_quotes_inside_a_valid_string_are_kept():
    assert parse_toml('name = "\u201cx\u201d"', "f").structure(Example).name == "\u201cx\u201d"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('\nnmae = "x"', "line 2: unknown key 'nmae'; did you mean 'name'"),
        ("[policy]\n\nshare = 2", "line 3: 'share' must be <= 1"),
        ("[policy]\nvotes = 2.5", "line 2: votes: expected a whole number"),
        ("[policy]\nvotes = true", "line 2: votes: expected a whole number"),
        ("policy.share = nan", "line 1: share: expected a number"),
        ("policy = 3", "line 1: policy must be a table"),
        ("wait_s = 10m", "line 1: the value cannot be read; put text"),
        ('colour = "bleu"', "line 1: colour: unknown value 'bleu'; did you mean 'blue'"),
        ("on = true\nON = false", "line 1: 'on' and 'ON' are the same key"),
        ("on = true\non = false\n", "line 2: this key is set twice"),
        ('[[events]]\nat = 1\n[[events]]\nat = "soon"', "line 4: at: 'soon' is not a duration"),
        ("[[events]]\nat = 1\n[[events]]", "line 3: the key 'at' is missing"),
        ("events = [1]", "line 1: events: it must be a table"),
        ("[weights]\na = 1\nb = {c = 1}", "line 3: b: expected a number, not {'c': 1}"),
        ("[policy]\nshare = " + "9" * 400, "line 2: share: 9+ is too large"),
        ("a = " + "[" * 20 + "]" * 20, "nests deeper"),
        ("a = " + "[" * 5000, "nests deeper"),
        ("a" + ".a" * 400_000 + " = 1", "nests deeper"),
    ],
    ids=lambda value: value[:20],
)
def test_an_error_names_the_line_and_the_cause(text, message):
    with pytest.raises(InputError, match=f"^f.toml,? {message}"):
        parse_toml(text, "f.toml").structure(Example)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b'\nname = "zo\xeb"', "line 2: this is not UTF-8"),
        (b"SQLite format 3\0", "not a text file"),
        (b"#" * (MAX_FILE_BYTES + 1), "over the limit"),
    ],
    ids=["latin-1", "binary", "huge"],
)
def test_a_file_that_cannot_be_read_is_refused(tmp_path, data, message):
    (tmp_path / "f.toml").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_toml(tmp_path / "f.toml")


def test_many_keys_and_long_lines_take_no_quadratic_time():
    keys = "".join(f"k{number} = 1\n" for number in range(8_000))
    began = time.process_time()
    with pytest.raises(InputError, match="line 8004: last: expected a number"):
        parse_toml(f"events = [\n{' ' * 50_000}]\n[weights]\n{keys}last = 'x'", "f").structure(Example)
    assert time.process_time() - began < 3
