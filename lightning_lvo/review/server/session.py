"""What all the open tabs share: the decisions, the scores that follow them, and who is looking at which card."""

import re
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Lock
from typing import Any

import numpy as np

from lightning_lvo.common.files import RecordError
from lightning_lvo.records.corrections.decisions import read_corrections, require_all_used
from lightning_lvo.records.corrections.saved import DECISIONS
from lightning_lvo.records.reader import RunLog
from lightning_lvo.records.stream_log import open_log
from lightning_lvo.review.apply.command import Request, apply_fixes, default_output
from lightning_lvo.review.page.cards import Card, Split, as_decisions
from lightning_lvo.review.page.data import map_places, page_facts, progress_of, splits_of
from lightning_lvo.review.page.media import is_sound
from lightning_lvo.review.page.template import page_html
from lightning_lvo.review.server.decisions import Change, SavedDecisions

# A tab that has been silent for this long no longer holds its cards back from the others.
_HOLD_SECONDS = 20
_MAX_CHARACTERS = 50_000


def _other_decisions(folder: Path) -> Path | None:
    """Return the latest decisions on a run beside the one in ``folder``, which the user may think are lost."""
    folder = folder.resolve()
    if folder.name.startswith("run_"):  # A second run in one log folder.
        files = [*folder.parent.glob(DECISIONS), *folder.parent.glob(f"run_*/{DECISIONS}")]
    elif folder.parent.name.startswith("version_"):  # Lightning's loggers number their runs so.
        files = list(folder.parents[1].glob(f"version_*/*/{DECISIONS}"))
    else:
        return None
    return max((path for path in files if path.parent != folder), key=lambda path: path.stat().st_mtime, default=None)


class Session:
    """One log under review.

    Args:
        log: The log.
        entry: The summary's entry for the pass to review.
        table: The table that the samples came from, if it is not the one that the log names.

    Attributes:
        splits: The log and its audits, by the name of their split.
        main: The split under review.
        decisions: The saved decisions on all of them.
        output_name: The name that is proposed for the fixed dataset.
    """

    def __init__(self, log: RunLog, entry: dict[str, Any], table: Path | None = None) -> None:
        self.splits = splits_of(log, entry, table)
        self.main = self.splits[log.split]
        self.decisions = SavedDecisions(self.splits)
        self.output_name = f"{table.stem}_fixed{table.suffix}" if table else default_output(log).name
        self._table = table
        self._lock, self._writing = Lock(), Lock()
        self._held: dict[str, tuple[float, list[int]]] = {}
        self._learned = {name: split.earlier_decisions() for name, split in self.splits.items()}
        self._n_updates = 0
        self._learn()
        self._learner = ThreadPoolExecutor(1, "lvo-learn")
        self._learning = self._learner.submit(lambda: self.main.searched_texts and None)

    def close(self) -> None:
        """Stop the thread that scores the rows."""
        self._learner.shutdown(wait=False, cancel_futures=True)

    def page(self) -> str:
        """Return the page's HTML."""
        output = {"name": self.output_name, "folder": str(Path.cwd())}
        facts: dict[str, Any] = page_facts(self.splits) | {"output": output}
        if not self.decisions.codes(self.main.log.split) and (other := _other_decisions(self.main.log.folder)):
            facts["notices"].append(
                f"Another run has decisions in {other}. If it is of the same data, import that file."
            )
        return page_html(facts, self.main.samples.task.name, is_live=True)

    def _outdated(self) -> list[str]:
        return [name for name in self.splits if self._learned[name] != self.decisions.codes(name)]

    def _learn(self) -> None:
        while outdated := self._outdated():
            for name in outdated:
                codes = self._learned[name] = self.decisions.codes(name)
                self.splits[name].learn_from(codes)
            self._n_updates += 1

    def exchange(self, tab: str, changes: list[Change], revision: str) -> dict[str, Any]:
        """Save a tab's ``changes``, if it has any, and return what has happened since its ``revision``.

        The answer does not wait for the new scores. While they are worked out, it says ``isUpdating``.
        """
        is_saved = not changes or self.decisions.save(changes)
        news = self.decisions.since(revision)
        progress = progress_of(self.main.review, self.decisions.codes(self.main.log.split))
        with self._lock:
            if tab in self._held:
                self._held[tab] = (time.monotonic(), self._held[tab][1])
            is_idle = self._learning.done()
            failure = self._learning.exception() if is_idle else None
            if is_idle and self._outdated():
                self._learning, is_idle = self._learner.submit(self._learn), False
        problem = failure and f"Your decisions are saved, but the scores could not follow them: {failure!r}"
        progress["updates"] = self._n_updates
        return news | {"isSaved": is_saved, "isUpdating": not is_idle, "progress": progress, "problem": problem}

    def cards(self, split: Split, rows: list[int]) -> dict[int, Card]:
        """Return the cards of ``rows`` and of their neighbors."""

        def media_fields(row: int) -> dict[str, str]:
            media = split.source.media(row)
            return {"sound" if is_sound(media) else "picture": f"media/{split.log.split}/{row}"} if media else {}

        return split.cards(rows, media_fields, _MAX_CHARACTERS)

    def next_rows(self, tab: str, count: int, current: list[int], skipped: list[int]) -> list[int]:
        """Return the ``count`` rows that a tab is to review after its ``current`` ones. No other tab gets them."""
        review, decided = self.main.review, self.decisions.codes(self.main.log.split)
        with self._lock:
            now = time.monotonic()
            self._held = {one: held for one, held in self._held.items() if one != tab and now - held[0] < _HOLD_SECONDS}
            taken = {*current, *skipped, *(row for _, rows in self._held.values() for row in rows)}
            unlearned = sum(not review.samples.settled[row] for row in decided)
            order = review.to_review(count + len(taken) + unlearned).tolist() if count else ()
            rows = [row for row in order if row not in taken and row not in decided][:count]
            self._held[tab] = (now, [*current, *rows])
        return rows

    @cached_property
    def map(self) -> dict[str, list[int]] | None:
        """Where every row lies on the map. It is worked out when it is first asked for."""
        return map_places(self.main, np.arange(len(self.main.samples.given)))

    def read_file(self, name: str, content: bytes) -> list[list[Any]]:
        """Return the decisions in a corrections file that was uploaded, as ``apply`` would read them. None is saved."""
        # The file's labels must not join the classes that the saved decisions point into.
        splits = {
            one: replace(split.samples, classes=list(split.samples.classes)) for one, split in self.splits.items()
        }
        with TemporaryDirectory() as folder:
            path = Path(folder) / f"upload{''.join(Path(name).suffixes[-2:])[-16:]}"
            path.write_bytes(content)
            try:
                require_all_used(path, splits)
                codes = {one: read_corrections(path, samples, one) for one, samples in splits.items()}
            except RecordError as error:
                raise RecordError(str(error).replace(f"{path}, ", "").replace(str(path), name)) from None
        return [decision for one, samples in splits.items() for decision in as_decisions(one, samples, codes[one])]

    def write_dataset(self, name: str, undecided: str) -> str:
        """Write the fixed dataset under a new ``name`` in the working directory, and return what ``apply`` prints."""
        if not name.strip() or Path(name).name != name or name.startswith("."):
            raise RecordError(f"{name!r} is not a plain name. To write to another folder, run `lightning-lvo apply`.")
        output, entry = Path.cwd() / name, self.main.entry
        with self._writing:
            if output.exists() or output.is_symlink():
                raise RecordError(f"{output} exists. Choose another name.")
            log = open_log(self.main.log.folder)
            request = Request(output, table=self._table, undecided=undecided)
            outcome = apply_fixes(log, log.entry(entry["epoch"], entry["step"]), request)
        # The command's advice names its options, for which the page has its own dialog.
        return f"Wrote {output}: " + re.sub(r"To keep them.*", "To keep them, write it again and choose so.", outcome)
