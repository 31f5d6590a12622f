"""The ``report`` command writes the page as one file, which holds all that it shows and needs no server."""

import os
from itertools import accumulate, takewhile
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from lightning_lvo.common.files import replacing
from lightning_lvo.records.corrections.saved import decisions_of
from lightning_lvo.records.reader import RunLog
from lightning_lvo.review.page.cards import Split, as_decisions
from lightning_lvo.review.page.data import map_places, page_facts, progress_of, splits_of
from lightning_lvo.review.page.media import is_shown_by_browsers, is_sound, thumbnail
from lightning_lvo.review.page.template import page_html

# These are more rows than anyone reviews by hand, and few enough to load at once.
_MAX_ROWS, _MAX_CHARACTERS, _MAX_CHARACTERS_OF_A_ROW = 50_000, 30_000_000, 8000
_MAX_THUMBNAILS = 2000
_MAX_IN_QUEUE = 5000


def _held_rows(split: Split, first: list[int]) -> list[int]:
    """Return the rows that the file holds: ``first``, the flags and the outliers, and then the worst of the others."""
    found = split.review.record
    decided = np.flatnonzero(split.review.samples.settled)
    worst = np.argsort(-found.scores, kind="stable")[:_MAX_ROWS]
    rows = list(dict.fromkeys([*first, *np.concatenate([found.indices, found.outliers, decided, worst]).tolist()]))
    rows = rows[:_MAX_ROWS]
    sizes = accumulate(min(len(split.source.text(row) or ""), _MAX_CHARACTERS_OF_A_ROW) for row in rows)
    return rows[: len(list(takewhile(lambda size: size <= _MAX_CHARACTERS, sizes)))]


def _file_url(path: str) -> str:
    return "file://" + quote(os.fsencode("/" + path.replace(os.sep, "/").lstrip("/")), safe="/:")


def _content(split: Split, rows: list[int]) -> dict[str, Any]:
    """Return the table and the cards of ``rows``, and the id and path of every row, which an import is checked by."""
    embedded = set(rows[:_MAX_THUMBNAILS])

    def media_fields(row: int) -> dict[str, str]:
        # A file is linked, not embedded, so that tens of thousands cost the page nothing until they scroll into view.
        media = split.source.media(row)
        if media is None:
            return {}
        if isinstance(media, str) and (is_sound(media) or is_shown_by_browsers(media)):
            return {"sound" if is_sound(media) else "picture": _file_url(media)}
        if "picture" in split.source.previews.get(row, {}) or is_sound(media):
            return {}
        if row in embedded:
            return {"preview": thumbnail(media)}
        return {"picture": _file_url(media)} if isinstance(media, str) else {}

    samples = split.samples
    return {
        "table": split.table(np.array(sorted(rows), dtype=np.int64)),
        "cards": split.cards(rows, media_fields, _MAX_CHARACTERS_OF_A_ROW),
        "ids": list(map(str, samples.ids)) if samples.ids else None,
        "paths": list(map(split.path, range(len(samples.given)))) if samples.paths else None,
    }


def write_report(log: RunLog, entry: dict[str, Any], output: Path, corrections: Path | None = None) -> None:
    """Write the page to ``output``, for the pass that has this ``entry`` in the log's summary.

    The page starts from the log's saved decisions and from ``corrections``, and its scores have learned from both.
    """
    splits, decisions = splits_of(log, entry), []
    for name, split in splits.items():
        decided = decisions_of(split.log, corrections)
        split.learn_from(decided)
        decisions += as_decisions(name, split.samples, split.earlier_decisions() | decided)
    main, data = splits[log.split], page_facts(splits)
    order = main.review.to_review(_MAX_IN_QUEUE).tolist()
    listed = [row for group in data["groups"]["largest"] for row in group["index"]]
    listed += [twin for split in splits.values() if split is not main for _, twin in split.leaks()]
    for name, split in splits.items():
        facts = data["splits"][name]
        rows = _held_rows(split, order + listed if split is main else [row for row, _ in split.leaks()])
        facts |= _content(split, rows)
        if len(rows) < facts["samples"]:
            data["notices"].append(
                f"This file holds the {len(rows):,} most suspect of the {facts['samples']:,} rows of the {name} set. "
                "`lightning-lvo review` reaches all."
            )
    held = data["splits"][log.split]["table"]["index"]
    data |= {"decisions": decisions, "order": list(filter(set(held).__contains__, order))}
    data |= {"progress": progress_of(main.review), "checkRows": main.review.draw.left_to_check.tolist()}
    data["flagsNotHeld"] = len(np.setdiff1d(main.review.record.indices, held))
    # The layout of a larger set would take longer than the scan that found its wrong labels.
    data["map"] = map_places(main, np.array(held)) if len(log.samples.given) <= _MAX_ROWS else None
    data["hasMap"] = data["map"] is not None
    with replacing(output) as file:
        file.write(page_html(data, log.samples.task.name, is_live=False).encode())
