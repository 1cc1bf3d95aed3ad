"""The names of groups. It imports little, since commands parse with it."""

import re
from collections.abc import Iterable

from planner.errors import InputError

# A member's groups travel in each of its handshakes, which should fit one packet.
MAX_GROUPS_BYTES = 256
_GROUP = re.compile(r"[a-z0-9][a-z0-9._-]{0,31}")


def group_name(text: str) -> str:
    if not _GROUP.fullmatch(name := text.strip().lower()):
        raise InputError(
            f"{text[:40]!r} is not the name of a group: use up to 32 letters, digits, dots, dashes and "
            "underscores, and start with a letter or a digit."
        )
    return name


def group_names(texts: Iterable[str]) -> tuple[str, ...]:
    """Sorted, and each once. A lone string is one group, and not its letters."""
    names = tuple(sorted({group_name(each) for each in ([texts] if isinstance(texts, str) else texts)}))
    if len(",".join(names)) > MAX_GROUPS_BYTES:
        raise InputError(f"One member's groups take at most {MAX_GROUPS_BYTES} characters in all: use fewer.")
    return names
