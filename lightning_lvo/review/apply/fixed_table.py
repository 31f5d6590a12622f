"""Writes the user's own table again, with the labels mended."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from lightning_lvo.common.files import RecordError
from lightning_lvo.common.joining import require_all_found, rows_with_ids
from lightning_lvo.exceptions import warn
from lightning_lvo.records.corrections.label_studio import is_export, read_export, result_of
from lightning_lvo.records.corrections.source_rows import table_rows
from lightning_lvo.records.tables import Table, format_of, is_parquet_folder, is_saved_dataset, open_source
from lightning_lvo.records.tables.base import Change, Edits
from lightning_lvo.records.tables.saving import save_checked
from lightning_lvo.review.apply.fixes import Fixes, Written
from lightning_lvo.review.apply.label_columns import label_edits


def _export_edits(table: Table, fixes: Fixes) -> tuple[np.ndarray, Edits]:
    """Return each sample's task in Label Studio's export, and a ground-truth annotation for each new label.

    The annotators' own answers stay, but none of them is the ground truth any more.
    """
    export, samples = read_export(table.path), fixes.samples
    if not (ids := samples.ids):
        raise RecordError(f"The log has no ids that lead to the tasks of {table.path}. Run again with `id_key`.")
    rows = rows_with_ids(ids, export.ids)
    require_all_found(rows, ids, str(table.path))
    as_result = samples.task.label_studio_writer(samples.names, samples.classes)
    name = "annotations" if "annotations" in table.names else "completions"
    cells, new = table.column(name), {}
    for at in fixes.changed:
        truth = {"result": result_of(export.control, *as_result(int(fixes.labels[at]))), "ground_truth": True}
        answers = [one | {"ground_truth": False} if one.get("ground_truth") else one for one in cells[rows[at]]]
        new[int(rows[at])] = [*answers, truth]
    return rows, {name: new}


class _Draft:
    """The changes to one ``table``, gathered from the splits whose samples lie in it."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.edits: Edits = {}
        self.splits: list[tuple[Fixes, np.ndarray]] = []

    def add(self, fixes: Fixes) -> None:
        if is_export(self.table.path):
            rows, edits = _export_edits(self.table, fixes)
        else:
            rows = table_rows(self.table, fixes.samples)
            edits = label_edits(self.table, fixes, rows)
        for name, cells in edits.items():
            self.edits.setdefault(name, {}).update(cells)
        self.splits.append((fixes, rows))

    def is_kept(self) -> np.ndarray:
        is_kept = np.ones(self.table.n_rows, dtype=bool)
        for fixes, rows in self.splits:
            is_kept[rows[fixes.is_left_out]] = False
        for fixes, rows in self.splits:  # Two samples may share a row. A person's decision on one of them wins.
            is_kept[rows[fixes.status == "corrected"]] = True
        return is_kept

    def change(self) -> Change:
        return self.table.change(self.edits, self.is_kept())

    def written(self) -> list[Written]:
        is_kept = self.is_kept()
        new_rows = np.where(is_kept, np.cumsum(is_kept) - 1, -1)
        return [Written(fixes, new_rows[rows]) for fixes, rows in self.splits]


def _claim(output: Path, table: Table, force: bool) -> None:
    target, source = output.resolve(), table.path.resolve()
    if target.is_relative_to(source) or source.is_relative_to(target) or (output.exists() and output.samefile(source)):
        raise RecordError(f"{output} overlaps the original table, which stays untouched. Choose another name with -o.")
    is_file = format_of(output) or (table.path.is_file() and output.suffix and output.suffix == table.path.suffix)
    if output.suffix and not is_file:
        raise RecordError(
            f"{output} has no known ending. Use .csv, .tsv, .jsonl, .parquet or .xlsx, or none for a dataset."
        )
    is_a_table = is_saved_dataset(output) or (bool(table.parts) and is_parquet_folder(output))
    if output.is_dir() and (is_file or (any(output.iterdir()) and not is_a_table)):
        raise RecordError(f"{output} is a folder of other files. Choose another name with -o.")
    if output.exists() and not force:
        raise RecordError(f"{output} exists. Choose another name with -o, or pass --force.")
    output.parent.mkdir(parents=True, exist_ok=True)


def write_table(path: Path, splits: list[Fixes], output: Path, force: bool) -> list[Written]:
    """Write the table in ``path`` again with the fixes, check what was written, and return the fixes that it holds.

    Args:
        path: The user's table, or Label Studio's export.
        splits: The fixes of the training set, then those of the audited splits. An audited split is left out if its
            rows are neither in the table nor in one of its parts.
        output: The new file or folder. Its ending decides the format.
        force: Whether it may replace one that exists.
    """
    table = open_source(splits[0].samples.table or {}, path)
    _claim(output, table, force)
    drafts = [_Draft(table)]
    drafts[0].add(splits[0])
    for fixes in splits[1:]:
        source = fixes.samples.table or {}
        if source.get("part") in table.other_parts() and table.parts:
            drafts.append(_Draft(open_source(source, path)))
            drafts[-1].add(fixes)
        elif not source and (fixes.samples.ids or fixes.samples.origins is not None):
            with suppress(RecordError):
                drafts[0].add(fixes)
    n_saved = len(save_checked([draft.change() for draft in drafts], output))
    written = [one for draft in drafts[:n_saved] for one in draft.written()]
    for fixes in splits:
        if not any(fixes is one.fixes for one in written) and np.isin(fixes.status, ["corrected", "dropped"]).any():
            warn(f"The decisions on the {fixes.split} set are not applied, since its rows are not in {output}.")
    return written
