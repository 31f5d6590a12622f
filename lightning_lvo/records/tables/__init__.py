"""The one reader of the user's tables. A table is read by column, and written again with only some cells changed."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning_lvo.common.column_roles import LABEL_NAMES
from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import is_blank, read_number
from lightning_lvo.records.tables.arrow import DatasetTable, ParquetTable, is_saved_dataset, parquet_files
from lightning_lvo.records.tables.base import ROWS_TO_SEE, HeaderRule, Table, format_of, heading_of, reading
from lightning_lvo.records.tables.conll import ConllTable, looks_like_conll
from lightning_lvo.records.tables.text_files import DelimitedTable, JsonTable, Text
from lightning_lvo.records.tables.views import by_sentence, with_spans_as_tags
from lightning_lvo.records.tables.workbook import WorkbookTable

__all__ = [
    "HeaderRule",
    "Table",
    "format_of",
    "is_parquet_folder",
    "is_saved_dataset",
    "open_source",
    "open_table",
    "read_table",
]


def is_parquet_folder(path: Path) -> bool:
    """Return whether ``path`` is a folder of Parquet files, which may lie in ``data/`` or in one for each split."""
    return path.is_dir() and bool(parquet_files(path))


def read_table(path: Path, rule: HeaderRule, encoding: str | None = None, part: str | None = None) -> Table:
    """Return the table in ``path``, which may have no rows. A file with an unknown ending is read as CSV or CoNLL.

    Args:
        path: A file, a folder of Parquet files, or a saved Hugging Face dataset.
        rule: How to find the header of a CSV file or a sheet.
        encoding: The encoding of a text file. By default it is told from the bytes.
        part: A workbook's sheet or a dataset's split.
    """
    kind = format_of(path)
    with reading(path):
        if is_saved_dataset(path):
            return DatasetTable(path, part)
        if kind == "parquet" or is_parquet_folder(path):
            return ParquetTable(path, part)
        if kind == "xlsx":
            return WorkbookTable(path, part, rule)
        text = Text(path, encoding)
        if kind == "jsonl":
            return JsonTable(text)
        return ConllTable(text) if kind == "conll" or looks_like_conll(text) else DelimitedTable(text, rule)


def _require_header(path: Path, first: list[str], below: list[list[Any]]) -> None:
    """Refuse a ``first`` row that looks like a sample: one of its cells fits its column, and none stands out."""
    names = list(filter(None, first))
    is_numbered = names[:3] == ["0", "1", "2"]  # pandas heads the columns that have no names so.
    if is_numbered or set(names) & {"id", *LABEL_NAMES} - {"y"}:
        return
    fitting = []
    for at, name in enumerate(first):
        cells = [heading_of(row[at]) for row in below[: 10 * ROWS_TO_SEE] if at < len(row) and not is_blank(row[at])]
        are_numbers = 2 * sum(read_number(cell, True) is not None for cell in cells) > len(cells)
        if name and (name in cells or (are_numbers and read_number(name, True) is not None)):
            fitting.append(name)
        elif name not in ("", "?", "na", "nan") and are_numbers:
            return
    if fitting:
        raise RecordError(
            f"The first row of {path} looks like a sample and not like a header, since {fitting[0][:40]!r} fits the "
            "cells below it. Pass --no-header if it is a sample, and name the label as in --label 'column 1'. Pass "
            "--header if it is a header."
        )


def open_table(path: Path, encoding: str | None = None, part: str | None = None, header: bool | None = None) -> Table:
    """Return a table of samples, which needs rows and a known format. See :func:`read_table` for the arguments.

    ``header`` says whether the first full row of a CSV file or a sheet names the columns. By default it does, but a row
    that looks like a sample is refused. Without a header, the columns are named "column 1", "column 2" and so on.
    """
    is_known = format_of(path) or is_saved_dataset(path) or is_parquet_folder(path)
    if not is_known and not _is_conll_under_another_ending(path):
        raise RecordError(
            f"{path} is {'no known kind of table' if path.exists() else 'missing'}. Give a .csv, .tsv, .json, .jsonl "
            "or .conll file (also with .gz), a .parquet or .xlsx file, or the folder of a saved Hugging Face dataset."
        )

    def is_header(first: list[str], below: list[list[Any]]) -> bool:
        if header is None:
            _require_header(path, first, below)
        return header is not False

    table = read_table(path, HeaderRule(is_header=is_header), encoding, part)
    if not table.n_rows or not table.names:
        raise RecordError(f"{path} has no rows. It needs a header, and one row for each sample.")
    return with_spans_as_tags(table)


def _is_conll_under_another_ending(path: Path) -> bool:
    """Return whether a file is CoNLL under a name such as ``eng.train``."""
    try:
        return looks_like_conll(Text(path, "latin-1"))
    except RecordError:
        return False


def open_source(source: Mapping[str, Any], path: Path | None = None) -> Table:
    """Return the table as ``scan`` read it. ``source`` is a log's ``Samples.table``, whose path ``path`` overrules."""
    options = source.get("encoding"), source.get("part"), source.get("header") is not False
    table = open_table(path or Path(source["path"]), *options)
    if source.get("sentence") and source["sentence"] not in table.names:
        raise RecordError(f"{table.path} no longer has the column {source['sentence']!r}. Give the table as it was.")
    return by_sentence(table, source["sentence"]) if source.get("sentence") else table
