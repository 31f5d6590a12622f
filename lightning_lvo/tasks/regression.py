"""One or several numbers for each sample. A label is their tuple, with None for an output that is missing."""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lightning_lvo.tasks.base import IGNORED, UNLABELED, Labels, Result, Spelling
from lightning_lvo.tasks.entries import Entries, EntryScores
from lightning_lvo.tasks.entry_task import EntryTask, Label, encoded, like, rows_of, split_cell
from lightning_lvo.tasks.values import FOR_PIXELS_OR_BOXES, as_array, is_missing

# A target of more numbers than this is a picture or a signal.
_MAX_OUTPUTS = 256
# A review learns how often the numbers are wrong in each range between these quantiles.
_RANGE_ENDS = (0.1, 0.3, 0.7, 0.9)


def _numbers(number: int, row: Any, markers: list[Any]) -> Label | None:
    if np.ndim(row) > 1 or np.size(row) > _MAX_OUTPUTS:
        raise ValueError(
            f"A regression target must be at most {_MAX_OUTPUTS} numbers in one row, but has the shape "
            f"{np.shape(row)}. {FOR_PIXELS_OR_BOXES}"
        )
    try:
        values = [None if is_missing(one) or one in markers else float(one) for one in (row if np.ndim(row) else [row])]
    except (TypeError, ValueError):
        raise ValueError(f"The label of row {number} is {row!r:.60}, which is not a number. Fix it.") from None
    if math.inf in values or -math.inf in values:
        raise ValueError(f"The label of row {number} is infinite. Use NaN for no label.")
    return tuple(values) if any(value is not None for value in values) else None


def _read_number(part: Any) -> float | None:
    text = str(part).strip().replace("\N{MINUS SIGN}", "-")
    if text.casefold() in ("nan", "none"):
        return None
    if re.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+", text):
        raise ValueError(f"the comma in {text!r} may separate thousands or decimals")
    if not re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,2})?", text):
        raise ValueError(f"{text[:40]!r} is not a plain number")
    return float(text.replace(",", "."))


@dataclass(frozen=True)
class Regression(EntryTask):
    """Numbers, or rows of numbers. Only NaN and None mean no label, unless the user names another value."""

    name = "regression"

    def read(self, labels: Any, markers: tuple[Any, ...] = (UNLABELED,)) -> Labels:
        named = [marker for marker in markers if marker not in (UNLABELED, IGNORED)]
        codes, classes = encoded(_numbers(at, row, named) for at, row in enumerate(rows_of(labels)))
        widths = set(map(len, classes))
        if len(widths) > 1:
            raise ValueError(
                f"Regression targets must all have the same length, but have {sorted(widths)[:5]}. "
                f"{FOR_PIXELS_OR_BOXES}"
            )
        task = Regression(tuple(range(widths.pop())))
        return Labels(codes, classes, task.with_names(dict(enumerate(getattr(labels, "columns", ())))))

    def _table(self, codes: np.ndarray, classes: np.ndarray) -> np.ndarray:
        missing = (None,) * len(self.tags)
        rows = [classes[code] if code >= 0 else missing for code in codes.tolist()]
        return np.array(rows, dtype=np.float64).reshape(len(codes), len(self.tags))

    def entries(self, labels: Labels) -> Entries:
        table = self._table(labels.codes, labels.classes)
        rows, positions = np.nonzero(~np.isnan(table))
        return Entries(rows, positions, table[rows, positions])

    def as_targets(self, labels: Labels) -> np.ndarray:
        """Return each number's rank within its output, so that a wild one does not outweigh the others."""
        table = self._table(labels.codes, labels.classes)
        ranks = np.column_stack([np.searchsorted(np.sort(column), column) for column in table.T])
        return np.where(np.isnan(table), 0.5, ranks / (~np.isnan(table)).sum(0).clip(min=1))

    def edited(self, label: Label, positions: list[int], values: list[float]) -> Label:
        new = dict(zip(positions, values, strict=True))
        return tuple(new.get(position, value) for position, value in enumerate(label))

    def _squeezed(self, table: np.ndarray) -> np.ndarray:
        return table[:, 0] if len(self.tags) == 1 else table

    def label_scores(self, entries: EntryScores, labels: Labels) -> np.ndarray:
        return self._squeezed(super().label_scores(entries, labels))

    def entry_classes(self, entries: EntryScores, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ranges = np.zeros(len(entries), dtype=np.int64)
        for position in np.unique(entries.positions).tolist():
            is_own = entries.positions == position
            ranges[is_own] = np.searchsorted(np.quantile(given[is_own], _RANGE_ENDS), given[is_own])
        return entries.positions * (len(_RANGE_ENDS) + 1) + ranges, (entries.values > given).astype(np.int64)

    def intervals(self, entries: EntryScores, rows: np.ndarray) -> np.ndarray:
        """Return the range of a right number for each of ``rows``, shape (n_rows, 2).

        With several outputs the shape is (n_rows, n_outputs, 2), with NaN for an output that ``entries`` lacks.
        """
        entries = entries[np.isin(entries.rows, rows)]
        order = np.argsort(rows)
        table = np.full((len(rows), len(self.tags), 2), np.nan)
        table[order[np.searchsorted(rows[order], entries.rows)], entries.positions] = entries.intervals
        return self._squeezed(table)

    def changes(self, label: Label, entries: EntryScores) -> dict[str, str]:
        names = list(self.tag_names.values())
        return {
            "interval": "; ".join(
                f"{f'{names[position]}: ' * (len(names) > 1)}{low:.10g} to {high:.10g}"
                for position, (low, high) in zip(entries.positions.tolist(), entries.intervals.tolist(), strict=True)
            )
        }

    def in_form_of(self, old: Any, value: Any) -> Any:
        values = np.array(value if isinstance(value, tuple) else [value] * len(self.tags), dtype=np.float64)
        if old is None or isinstance(old, (int, float)):
            return round(values.item()) if isinstance(old, int) else values.item()
        is_whole = np.asarray(old if isinstance(old, (list, tuple)) else as_array(old)).dtype.kind in "iu"
        return like(old, values.round().astype(np.int64) if is_whole else values)

    def decode(self, codes: np.ndarray, classes: np.ndarray) -> np.ndarray:
        return self._squeezed(self._table(codes, classes))

    def cells(self, codes: np.ndarray, classes: Sequence[Any], blank: Any) -> list[Any]:
        def cell(label: Label) -> Any:
            return label[0] if len(label) == 1 else ";".join("nan" if one is None else repr(one) for one in label)

        return [cell(classes[code]) if code >= 0 else blank for code in codes.tolist()]

    def shown(self, codes: np.ndarray, classes: Sequence[Any], names: Sequence[str] | None) -> list[str]:
        def text(label: Label) -> str:
            return ";".join("nan" if one is None else f"{one:.7g}" for one in label)

        return [text(classes[code]) if code >= 0 else "" for code in codes.tolist()]

    def count_confusions(self, given: np.ndarray, suggested: np.ndarray) -> Counter[tuple[int, int]]:
        return Counter()  # Hardly two samples have the same label.

    def _parsed(self, text: str, read_tag: Callable[[Any], Any]) -> Label:
        label = tuple(map(_read_number, split_cell(text, ";|")))
        if len(label) != len(self.tags) or all(value is None for value in label):
            raise ValueError(f"the label must be {len(self.tags)} number(s), with ';' between them")
        return label

    def table_spellings(self, holds_lists: bool) -> list[Spelling]:
        return [lambda label, _: list(label)]

    def label_studio_writer(self, names: Sequence[str] | None, classes: Sequence[Any]) -> Callable[[int], Result]:
        if len(self.tags) > 1:
            return super().label_studio_writer(names, classes)
        return lambda code: ("number", classes[code][0])
