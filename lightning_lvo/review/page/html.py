"""The ``report`` command joins the log's facts and the files in ``static/`` into one HTML file."""

import base64
import hashlib
import json
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

from lightning_lvo.common.files import replacing
from lightning_lvo.records.reader import RunLog
from lightning_lvo.review.page.data import page_data

# The scripts share one scope, and each uses what those before it define.
_SCRIPTS = "dom charts choices sheets pictures entries cards gallery selection tables map controls"


def write_report(log: RunLog, entry: dict[str, Any], output: Path) -> None:
    """Write the page to ``output``, for the pass that has this ``entry`` in the log's summary."""
    data = page_data(log, entry)

    def part(name: str) -> str:
        return (files("lightning_lvo.review.page") / "static" / name).read_text(encoding="utf-8")

    script = "".join(part(f"{name}.js") for name in _SCRIPTS.split())
    page = Template(part("page.html")).substitute(
        style=part("page.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),  # No text can close the script element.
    )
    with replacing(output) as file:
        file.write(page.encode())
