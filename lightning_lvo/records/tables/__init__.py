"""The user's own tables: read by column, and written again with some cells changed and all else kept."""

from pathlib import Path

from lightning_lvo.common.files import RecordError
from lightning_lvo.records.tables.arrow import DatasetTable, ParquetTable, is_saved_dataset, parquet_files
from lightning_lvo.records.tables.base import Table, format_of
from lightning_lvo.records.tables.text_files import DelimitedTable, JsonLinesTable
from lightning_lvo.records.tables.workbook import WorkbookTable

__all__ = ["Table", "format_of", "is_parquet_folder", "is_saved_dataset", "open_table"]


def is_parquet_folder(path: Path) -> bool:
    """Whether ``path`` is a folder that holds Parquet files."""
    return path.is_dir() and bool(parquet_files(path))


def open_table(path: Path, encoding: str | None = None, part: str | None = None) -> Table:
    """The table in ``path``. ``part`` is a workbook's sheet or a saved dataset's split."""
    kind = format_of(path)
    if is_saved_dataset(path):
        return DatasetTable(path, part)
    if kind in ("csv", "tsv"):
        return DelimitedTable(path, encoding)
    if kind == "jsonl":
        return JsonLinesTable(path, encoding)
    if kind == "xlsx":
        return WorkbookTable(path, part)
    if kind == "parquet" or is_parquet_folder(path):
        return ParquetTable(path)
    raise RecordError(
        f"{path} is {'no known kind of table' if path.exists() else 'missing'}. Give a .csv, .tsv or .jsonl file (also "
        "with .gz), a .parquet or .xlsx file, or the folder of a saved Hugging Face dataset."
    )
