"""Formats the result of ``overview`` as plain tables for the terminal."""

from typing import Any

from lightning_lvo.records.advice import rate_text
from lightning_lvo.tasks import TASKS


def printable(text: str) -> str:
    """Return ``text`` with control characters spelled out, so that it cannot steer the terminal or break a line."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def _table(title: str, rows: list[dict[str, Any]], columns: dict[str, tuple[str, str]]) -> str:
    """Format ``rows`` under a title. ``columns`` maps each heading to a key and a number format, empty for text."""
    lines = [list(columns), *([printable(format(row[key], form)) for key, form in columns.values()] for row in rows)]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    aligns = [str.rjust if form else str.ljust for _, form in columns.values()]
    body = [
        "  ".join(align(cell, width) for align, cell, width in zip(aligns, line, widths, strict=True)) for line in lines
    ]
    return "\n".join([title, *(f"  {line}".rstrip() for line in body)])


_LABELS = {"given": ("given_name", ""), "suggested": ("suggested_name", "")}
_COUNTS = ("flagged", "new", "restored", "masked", "relabeled")


def _samples(title: str, rows: list[dict[str, Any]], columns: dict[str, tuple[str, str]]) -> list[str]:
    """Return one table of samples with their ids and paths, or no table if there are no ``rows``."""
    if not rows:
        return []
    places = {"id": ("id", ""), "source index": ("source_index", "d"), "path": ("path", "")}
    known = {heading: column for heading, column in places.items() if rows[0].get(column[0]) is not None}
    return [_table(title, rows, {"index": ("index", "d")} | columns | known)]


def _flags(facts: dict[str, Any]) -> list[str]:
    epoch = facts["epoch"]
    parts = [f"After epoch {epoch}: {printable(facts['reason'])}."] if facts["reason"] else []
    review, upper = facts["review"], facts["noise_rate_upper"] or 0
    lines = [review["in_words"]]
    if review["n_decided"]:
        lines.append(f"{review['n_decided']:,} rows are decided, and {facts['flagged']:,} of the others are flagged.")
    elif review["wrong"] is not None and upper > facts["noise_rate"]:
        lines.append(f"If every label that disagrees with its neighbors is a mistake, {upper:.1%} are wrong.")
    parts.append("\n".join(lines))
    if not facts["worst"]:
        return parts if review["n_decided"] else [*parts, f"Nothing was flagged after epoch {epoch}."]
    if facts["confused"]:
        columns = {**_LABELS, "samples": ("count", ",")}
        parts.append(_table(f"Most confused after epoch {epoch}", facts["confused"], columns))
    labels = {heading: _LABELS.get(heading, (heading, "")) for heading in TASKS[facts["task"]].flag_headings()}
    columns = {**labels, "score": ("score", ".4f"), "action": ("action", "")}
    return parts + _samples(f"Worst samples after epoch {epoch}", facts["worst"], columns)


def _groups(groups: dict[str, Any]) -> list[str]:
    rows = [
        {**group, "names": ", ".join(group["names"][:5]), "rows": " ".join(map(str, group["rows"]))}
        for group in groups["largest"]
    ]
    columns = {"size": ("size", ","), "flagged": ("flagged", ","), "labels": ("names", ""), "first rows": ("rows", "")}
    title = f"Groups and near copies: {groups['rows']:,} samples in {groups['groups']:,} groups"
    return [_table(title, rows, columns)] if rows else []


def _annotators(annotators: list[dict[str, Any]]) -> list[str]:
    worst = sorted(annotators, key=lambda one: (not one["problem"], one["accuracy"]))[:10]
    columns = {"annotator": ("id", ""), "answers": ("answers", ","), "accuracy": ("accuracy", ".1%")}
    title = f"Least accurate of {len(annotators):,} annotators"
    return [_table(title, worst, columns | {"problem": ("problem", "")})] if worst else []


def _audit(split: str, audit: dict[str, Any]) -> list[str]:
    summary = (
        f"The {split} set: {audit['flagged']:,} of {audit['judged']:,} labels flagged, and {audit['n_leaks']:,} near "
        "copies of training samples. Its labels are never changed."
    )
    leaks = [{**leak, "twin": leak["training"]["path"] or str(leak["training"]["index"])} for leak in audit["leaks"]]
    return [
        summary,
        *_samples(f"Worst {split} samples", audit["worst"], {**_LABELS, "score": ("score", ".4f")}),
        *_samples(f"Leaks into the {split} set", leaks, {"given": ("given_name", ""), "in training": ("twin", "")}),
    ]


def render(facts: dict[str, Any]) -> str:
    """Return the text that ``show`` prints for the ``facts`` that ``overview`` collected."""
    counts = {"cleared" if name == "restored" else name: (name, ",") for name in _COUNTS}
    steps = {"step": ("step", "d")} if any(entry.get("by_step") for entry in facts["epochs"]) else {}
    kind = TASKS[facts["task"]].describe(facts["n_classes"])
    columns = {"epoch": ("epoch", "d"), **steps, **counts, "estimated wrong": ("rate", "")}
    outlier_columns = {"given": ("given_name", ""), "score": ("score", ".4f")}
    parts = [
        f"{printable(facts['folder'])}: {facts['n_samples']:,} samples, {kind}",
        _table("Epochs", [entry | {"rate": rate_text(entry)} for entry in facts["epochs"]], columns),
        *_flags(facts),
        *_samples(f"Outliers, far from every class: {facts['n_outliers']:,}", facts["outliers"], outlier_columns),
        *_annotators(facts["annotators"]),
        *_groups(facts["groups"]),
        *(part for split, audit in facts["audits"].items() for part in _audit(split, audit)),
    ]
    return "\n\n".join(parts)
