"""Puts a page's markup, data, scripts and charting library into one file that needs no network."""

import base64
import hashlib
import html
import json
import re
from collections.abc import Sequence
from importlib import metadata, resources
from pathlib import Path
from string import Template
from typing import Any

_ASSETS = resources.files("sims.report") / "assets"


def write_page(path: Path, *, title: str, body: str, scripts: Sequence[str], data: Any) -> None:
    """`body` and `scripts` name assets. All other text reaches the page as data, never as markup."""
    code = [_plotly().encode(), "\n".join(_asset(name) for name in ("page.js", *scripts)).encode()]
    # Written in pieces, since each copy of a large page takes tens of megabytes.
    head, between, tail = re.split(r"\$data|\$scripts", _asset("frame.html"))
    head = Template(head).substitute(
        title=html.escape(title),
        # Should some text ever be taken for markup, the browser will neither run nor fetch anything.
        allowed_scripts=" ".join(f"'sha256-{_sha256(each)}'" for each in code),
        style=_asset("page.css"),
        body=_asset(body),
        licence=html.escape(_plotly_licence()),
    )
    with path.open("wb") as file:
        file.write(head.encode(errors="replace"))
        for piece in json.JSONEncoder(separators=(",", ":"), allow_nan=False).iterencode(data):
            file.write(piece.replace("<", "\\u003c").encode())
        file.write(between.encode())
        for each in code:
            file.writelines((b"<script>", each, b"</script>\n"))
        file.write(tail.encode())


def _asset(name: str) -> str:
    return (_ASSETS / name).read_text(encoding="utf-8")


def _plotly() -> str:
    from plotly.offline import get_plotlyjs  # type: ignore[import-untyped,unused-ignore]

    return str(get_plotlyjs())


def _plotly_licence() -> str:
    files = metadata.files("plotly") or ()
    licences = [file for file in files if file.name.startswith("LICENSE") and len(file.parts) <= 3]
    return licences[0].read_text() if licences else "Copyright Plotly, Inc. MIT licence."


def _sha256(code: bytes) -> str:
    return base64.b64encode(hashlib.sha256(code).digest()).decode()
