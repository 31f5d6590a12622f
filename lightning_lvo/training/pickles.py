"""Opens callbacks that the first release pickled."""

import sys
from typing import Any

from lightning_lvo.training.decisions import policy, state
from lightning_lvo.training.results import Mailbox, Results
from lightning_lvo.training.settings import Settings

# Those pickles name two modules that have moved. They name the callback first, which imports this file.
sys.modules["lightning_lvo.training.policy"] = policy
sys.modules["lightning_lvo.training.state"] = state

_SETTINGS = (
    "options",
    "policy",
    "embed",
    "dirpath",
    "preview",
    "max_previews",
    "batch_size",
    "collate_fn",
    "verbose",
)


def upgraded_callback(attributes: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a pickled callback, in today's form."""
    if "_settings" in attributes:
        return attributes
    settings = Settings(**{name: attributes.pop(f"_{name}") for name in _SETTINGS})
    results = Results(attributes.pop("_state"), attributes.pop("_from_checkpoint"), attributes.pop("report"))
    return {**attributes, "_settings": settings, "_kept": results, "_mailbox": Mailbox(), "_run": None}
