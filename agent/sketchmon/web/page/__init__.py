"""The web page: one document, which either holds its data or asks the server that it came from."""

import base64
import hashlib
from importlib.resources import files
from string import Template

import msgspec

from sketchmon.monitors.monitor import Json

_SCRIPTS = ("text.js", "charts.js", "details.js", "main.js")


def page_html(data: Json | None) -> bytes:
    html, style, *scripts = (
        files(__name__).joinpath(name).read_text("utf-8") for name in ("page.html", "page.css", *_SCRIPTS)
    )
    script = "\n".join(['"use strict";', *scripts])
    policy = (
        f"default-src 'none'; script-src {_digest(script)}; style-src {_digest(style)}; img-src data:; base-uri 'none'"
    )
    return (
        Template(html)
        .substitute(
            policy=policy if data else f"{policy}; connect-src 'self'",
            style=style,
            script=script,
            data=msgspec.json.encode(data).decode().replace("<", "\\u003c"),
        )
        .encode()
    )


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
