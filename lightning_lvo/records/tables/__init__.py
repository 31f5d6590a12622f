"""The one reader of the user's tables. A table is read by column, and written again with only some cells changed."""

from pathlib import Path

from lightning_lvo.common.files import RecordError
from lightning_lvo.records.tables.arrow import DatasetTable, ParquetTable, is_saved_dataset, parquet_files
from lightning_lvo.records.tables.base import HeaderRule, Table, format_of
from lightning_lvo.records.tables.text_files import DelimitedTable, JsonLinesTable
from lightning_lvo.records.tables.workbook import WorkbookTable

__all__ = ["HeaderRule", "Table", "format_of", "is_parquet_folder", "is_saved_dataset", "open_table", "read_table"]


def is_parquet_folder(path: Path) -> bool:
    """Return whether ``path`` is a folder that holds Parquet files."""
    return path.is_dir() and bool(parquet_files(path))


def read_table(path: Path, rule: HeaderRule, encoding: str | None = None, part: str | None = None) -> Table:
    """Return the table in ``path``, which may have no rows. A file with an unknown ending is read as CSV.

    Args:
        path: A file, a folder of Parquet files, or a saved Hugging Face dataset.
        rule: How to find the header of a CSV file or a sheet.
        encoding: The encoding of a text file. By default it is told from the bytes.
        part: A workbook's sheet or a dataset's split.
    """
    kind = format_of(path)
    if is_saved_dataset(path):
        return DatasetTable(path, part)
    if kind == "parquet" or is_parquet_folder(path):
        return ParquetTable(path)
    if kind == "xlsx":
        return WorkbookTable(path, part, rule)
    return JsonLinesTable(path, encoding) if kind == "jsonl" else DelimitedTable(path, encoding, rule)


def open_table(path: Path, encoding: str | None = None, part: str | None = None) -> Table:
    """Return a table of samples, which needs a known ending, a header and rows. See :func:`read_table`."""
    if format_of(path) is None and not (is_saved_dataset(path) or is_parquet_folder(path)):
        raise RecordError(
            f"{path} is {'no known kind of table' if path.exists() else 'missing'}. Give a .csv, .tsv or .jsonl file "
            "(also with .gz), a .parquet or .xlsx file, or the folder of a saved Hugging Face dataset."
        )
    table = read_table(path, HeaderRule(), encoding, part)
    if not table.n_rows:
        raise RecordError(f"{path} has no rows. It needs a header, and one row for each sample.")
    return table
