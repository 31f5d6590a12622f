"""Joins the page's data and the files in ``static/`` into one HTML document."""

import base64
import hashlib
import json
from importlib.resources import files
from string import Template
from typing import Any

# The scripts share one scope, and each uses what those before it define.
_SCRIPTS = (
    "dom sheets picker charts objects object_editor kinds/{task} labels {backend} decisions samples cards review "
    "filters browse map overview transfer main"
)
# What each form of the page may load, and the scripts of its backend.
_LIVE = ("img-src 'self' data:; media-src 'self'; connect-src 'self'", "backend_server")
_FILE = ("img-src data: file:; media-src file:", "corrections backend_file")


def _part(name: str) -> str:
    return files("lightning_lvo.review.page").joinpath(f"static/{name}").read_text(encoding="utf-8")


def page_html(data: dict[str, Any], task: str, is_live: bool) -> str:
    """Return the page that shows ``data`` with the cards of the named ``task``, for a server or as a file."""
    sources, backend = _LIVE if is_live else _FILE
    script = "".join(_part(f"{name}.js") for name in _SCRIPTS.format(task=task, backend=backend).split())
    text = json.dumps(data | {"isLive": is_live}, separators=(",", ":"))
    return Template(_part("page.html")).substitute(
        style=_part("page.css") + _part("objects.css"),
        sources=sources,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        data=text.replace("<", "\\u003c"),  # No text can close the script element.
    )
