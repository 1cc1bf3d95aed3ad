import pytest

from peers.durations import format_duration, parse_duration
from planner.errors import InputError


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("90", 90),
        ("90s", 90),
        (" 10M ", 600),
        ("2h", 7200),
        ("1h 30m", 5400),
        ("1.5 minutes", 90),
        ("250ms", 0.25),
    ],
)
def test_durations_read_as_people_type_them(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize(
    "text", ["", "-5", "nan", "inf", "1h30", "1,5s", "5 5", "1s 1h", "1.2.3", "9" * 30, "3x"]
)
def test_what_is_unclear_is_refused(text):
    with pytest.raises(InputError):
        parse_duration(text)


@pytest.mark.parametrize(
    ("seconds", "text"), [(0.42, "0.4 s"), (90, "90 s"), (720, "12 min"), (12600, "3.5 h")]
)
def test_durations_are_shown_rounded(seconds, text):
    assert format_duration(seconds) == text
