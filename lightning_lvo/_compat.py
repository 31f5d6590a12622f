"""Every name and stored form of an earlier release, mapped to today's. tests/compatibility/ holds samples of each.

0.1.0 pickled its private objects. They are opened as bags of attributes, and turned into today's plain state.
Old run logs need no migration: they only lack keys, which ``records`` treats as optional.
"""

import sys
from types import ModuleType
from typing import Any

import numpy as np

# The modules and classes of `training` that those pickles name. They also name four classes that still exist, and
# must keep their place: Options, Groups, Samples and Settings. CONTRIBUTING.md lists their modules.
_OLD_CLASSES = {
    "policy": ["Policy"],
    "state": ["State"],
    "results": ["Results", "Mailbox"],
    "data.labels": ["LabelsInForce"],
    "data.recipe": ["Recipe"],
    "data.source": ["Source"],
    "decisions.evidence": ["Evidence"],
    "decisions.policy": ["Policy"],
    "decisions.signs": ["Signs"],
    "decisions.state": ["State"],
}
_FIRST_SETTINGS = (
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


class _OldObject:
    """The attributes of a pickled object whose class is gone."""

    def source(self) -> None:
        """A dataset's pickle holds this method of its ``Recipe``."""


def register_old_modules() -> None:
    """Let old pickles find their classes. Each names a public class first, whose import calls this."""
    for name, classes in _OLD_CLASSES.items():
        module = ModuleType(f"lightning_lvo.training.{name}")
        vars(module).update(dict.fromkeys(classes, _OldObject))
        sys.modules[module.__name__] = module


def _trained_views(evidence: dict[str, Any], signs: dict[str, Any]) -> dict[str, Any]:
    """The mean over passes of formats 2 and 3, which kept no error rate and no kappa. These follow from the rest."""
    rate = max(signs["rate"], signs["peak_rate"] * signs["memorizing"])
    upper = max(rate, signs["upper"])
    return {
        **evidence,
        "alternatives": evidence["rivals"],
        "probabilities": evidence["support"],
        "noise_rate": rate,
        "noise_lower_bound": signs["floor"],
        "noise_rate_upper": upper,
        "error_rate": (upper - rate) / max(1 - rate, 1e-6),
        "kappa": 1 - upper,
    }


def checkpoint_state(stored: dict[str, Any]) -> dict[str, Any]:
    """A callback's state of any format, in the current one."""
    if stored["format_version"] >= 4:
        return stored
    evidence = stored.get("evidence")  # Format 1 has none. Its scores start with the next pass.
    signs = stored.get("signs", {})
    # The chance of each drawn row was not kept. A row with a chance of 0 marks the draw, and measures nothing.
    n_suspects = int(stored.get("drawn", False))
    return {
        **stored,
        "suspects": np.zeros(n_suspects, dtype=np.int64),
        "chances": np.zeros(n_suspects, dtype=np.float32),
        "fixed_views": None,
        "trained_views": evidence and _trained_views(evidence, signs),
        "trained_epochs": stored["last_pass"][0] + 1 if stored["last_pass"] else 0,
        "n_views": signs.get("passes", 0),
        "has_features": False,
        "memorizing": signs.get("memorizing", False),
        "next_pass": 0,
        "planned_for": "",
    }


def _pickled_state(state: Any) -> dict[str, Any]:
    stored = {name: vars(value) if isinstance(value, _OldObject) else value for name, value in vars(state).items()}
    return {**stored, "format_version": 3}


def callback_pickle(attributes: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a pickled callback, in today's form."""
    if "_lvo" in attributes:
        return attributes
    rest = dict(attributes)
    if "_settings" in rest:
        settings = dict(vars(rest.pop("_settings")))
        results = vars(rest.pop("_kept"))
    else:
        settings = {name: rest.pop(f"_{name}") for name in _FIRST_SETTINGS}
        results = {"state": rest.pop("_state"), "is_from_checkpoint": rest.pop("_from_checkpoint")}
        results |= {"report": rest.pop("report"), "audits": {}}
    rest.pop("_mailbox", None)
    arguments = {**vars(settings.pop("options")), **vars(settings.pop("policy")), **settings}
    results = {**results, "state": _pickled_state(results["state"])}
    return {**rest, "_lvo": {"arguments": arguments, "results": results, "spawn_address": None}}


def _pickled_fetcher(source: Any) -> dict[str, Any]:
    labels = source.labels
    groups = getattr(source, "groups", None)
    return {
        **{name: getattr(source, name) for name in ("dataset", "embed_from", "label_key", "has_own_labels")},
        "no_label": source.no_label,
        "ignore_index": source.ignore_index,
        "groups": groups and (vars(groups)["values"], vars(groups)["codes"]),
        "arguments": source.remake and vars(source.remake.__self__),
        "samples": vars(labels.samples),
        "classes": labels.classes,
        "trusted": labels.trusted,
        "tensors": (labels.table, labels._phase),
        "is_evaluating": None,
    }


def dataset_pickle(attributes: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a pickled ``LVODataset``, in today's form."""
    if "_lvo" in attributes:
        stored = attributes["_lvo"]
        return attributes if isinstance(stored, dict) else {**attributes, "_lvo": _pickled_fetcher(stored)}
    rest = dict(attributes)  # The first release kept everything on the dataset itself.
    del rest["_dropped"]
    table = rest.pop("_table")
    stored = {name: rest.pop(f"_{name}") for name in ("embed_from", "label_key", "no_label", "ignore_index")}
    stored |= {"dataset": rest.pop("dataset"), "has_own_labels": rest.pop("_serves_own_labels")}
    stored |= {"samples": vars(rest.pop("_samples")), "classes": rest.pop("_classes"), "trusted": rest.pop("_trusted")}
    stored |= {"tensors": (table, table.new_zeros(1)), "groups": None, "arguments": None, "is_evaluating": None}
    return {**rest, "_lvo": stored}


def cleaned_pickle(attributes: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a pickled ``LVODataset.cleaned()``, in today's form."""
    if "_source" not in attributes:
        return attributes
    rest = dict(attributes)
    fetcher = _pickled_fetcher(rest.pop("_source"))
    return {**rest, "_fetcher": fetcher}
