"""An overview as plain tables."""

from typing import Any


def printable(text: str) -> str:
    """``text`` with control characters spelled out, so that it cannot steer the terminal or break a line."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def _table(title: str, rows: list[dict[str, Any]], columns: dict[str, tuple[str, str]]) -> str:
    """``columns`` maps a heading to a key and a number format; text, which has no format, is aligned left."""
    lines = [list(columns), *([printable(format(row[key], form)) for key, form in columns.values()] for row in rows)]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    aligns = [str.rjust if form else str.ljust for _, form in columns.values()]
    body = [
        "  ".join(align(cell, width) for align, cell, width in zip(aligns, line, widths, strict=True)) for line in lines
    ]
    return "\n".join([title, *(f"  {line}".rstrip() for line in body)])


def render(facts: dict[str, Any]) -> str:
    """What ``show`` prints."""
    counts = {name: (name, ",") for name in ("flagged", "new", "restored", "masked", "relabeled")}
    columns = {"epoch": ("epoch", "d"), **counts, "noise rate": ("noise_rate", ".1%"), "mode": ("mode", "")}
    parts = [
        f"{printable(facts['folder'])}: {facts['n_samples']:,} samples, {facts['n_classes']:,} classes",
        _table("Epochs", facts["epochs"], columns),
    ]
    if facts["reason"]:
        parts.append(f"After epoch {facts['epoch']}: {printable(str(facts['reason']))}.")
    if not facts["worst"]:
        return "\n\n".join([*parts, f"Nothing was flagged after epoch {facts['epoch']}."])
    labels = {"given": ("given_name", ""), "suggested": ("suggested_name", "")}
    worst = {"index": ("index", "d"), **labels, "score": ("score", ".4f"), "action": ("action", "")}
    if facts["worst"][0]["source_index"] is not None:
        worst["source index"] = ("source_index", "d")
    if facts["worst"][0]["path"] is not None:
        worst["path"] = ("path", "")
    parts.append(
        _table(f"Most confused after epoch {facts['epoch']}", facts["confused"], {**labels, "samples": ("count", ",")})
    )
    parts.append(_table(f"Worst samples after epoch {facts['epoch']}", facts["worst"], worst))
    return "\n\n".join(parts)
