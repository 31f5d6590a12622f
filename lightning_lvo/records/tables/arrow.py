"""Parquet files and saved Hugging Face datasets. Their schema, with its metadata, is kept."""

import json
import shutil
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.records.files import RecordError, replacing
from lightning_lvo.records.tables.base import Edits, Table, needing, require_size


def is_saved_dataset(path: Path) -> bool:
    """Whether ``save_to_disk`` wrote this folder."""
    return (path / "dataset_dict.json").is_file() or all(
        (path / f).is_file() for f in ("state.json", "dataset_info.json")
    )


def open_parquet(path: Path) -> Any:
    """The file, of which only the footer has been read."""
    arrow, parquet = needing("pyarrow", path), needing("pyarrow.parquet", path)
    try:
        path.stat()
        return parquet.ParquetFile(path)
    except (OSError, arrow.ArrowException) as error:
        cause = error.strerror if isinstance(error, FileNotFoundError) else "it is not a whole Parquet file"
        raise RecordError(f"Cannot read {path}: {cause}. Check the path, or write it again.") from None


def read_parquet(path: Path) -> Any:
    """The whole file as an Arrow table."""
    with open_parquet(path) as file:
        require_size(path, n_rows=file.metadata.num_rows)
        try:
            return file.read()
        except (OSError, needing("pyarrow", path).ArrowException):
            raise RecordError(f"Cannot read {path}: it is not a whole Parquet file. Write it again.") from None


def save_dataset(dataset: Any, output: Path) -> None:
    """The folder appears whole or not at all, in place of an earlier saved dataset."""
    temporary = output.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        dataset.save_to_disk(str(temporary))
        if output.exists():
            shutil.rmtree(output)
        temporary.replace(output)
    finally:
        shutil.rmtree(temporary, ignore_errors=True)


class _ArrowTable(Table):
    def __init__(self, path: Path, arrow: Any) -> None:
        super().__init__(path, arrow.column_names, arrow.num_rows)
        self.arrow = arrow

    def column(self, name: str, limit: int | None = None) -> list[Any]:
        cells: list[Any] = self.arrow[name][:limit].to_pylist()
        return cells

    def class_names(self, name: str) -> list[str] | None:
        stored = json.loads((self.arrow.schema.metadata or {}).get(b"huggingface", "{}"))
        feature = stored.get("info", {}).get("features", {}).get(name)
        return feature.get("names") if isinstance(feature, dict) else None

    def _edited(self, edits: Edits, is_kept: np.ndarray) -> Any:
        pyarrow = needing("pyarrow", self.path)
        table = self.arrow
        for name, changes in edits.items():
            cells = [changes.get(row, cell) for row, cell in enumerate(self.column(name))]
            field = table.schema.field(name)
            if pyarrow.types.is_dictionary(field.type):  # A categorical column keeps its categories, in their order.
                old = table[name].combine_chunks()
                codes = {value: code for code, value in enumerate(old.dictionary.to_pylist())}
                indices = pyarrow.array(list(map(codes.get, cells)), field.type.index_type)
                column = pyarrow.DictionaryArray.from_arrays(indices, old.dictionary, ordered=field.type.ordered)
            else:
                column = pyarrow.array(cells, field.type)
            table = table.set_column(self.names.index(name), field, column)
        return table if is_kept.all() else table.filter(is_kept)

    def edited_columns(self, edits: Edits, is_kept: np.ndarray) -> dict[str, Any]:
        return dict(zip(self.names, self._edited(edits, is_kept).columns, strict=True))


class ParquetTable(_ArrowTable):
    """A Parquet file."""

    format = "parquet"

    def __init__(self, path: Path) -> None:
        super().__init__(path, read_parquet(path))

    def save(self, output: Path, edits: Edits, is_kept: np.ndarray) -> None:
        with replacing(output) as file:
            needing("pyarrow.parquet", output).write_table(self._edited(edits, is_kept), file)


class DatasetTable(_ArrowTable):
    """A saved ``Dataset``; or one split of a ``DatasetDict``, by default ``train``, whose others are kept."""

    format = "dataset"

    def __init__(self, path: Path, split: str | None) -> None:
        self.datasets = needing("datasets", path)
        self.whole = self.dataset = self.datasets.load_from_disk(str(path))
        if isinstance(self.whole, dict):
            self.part = split or ("train" if "train" in self.whole else next(iter(self.whole)))
            if self.part not in self.whole:
                raise RecordError(f"{path} has no split {split!r}. Choose one of {list(self.whole)} with --part.")
            self.dataset = self.whole[self.part]
        require_size(path, n_rows=len(self.dataset))
        super().__init__(path, self.dataset.data.table)

    def class_names(self, name: str) -> list[str] | None:
        return getattr(self.dataset.features[name], "names", None)

    def save(self, output: Path, edits: Edits, is_kept: np.ndarray) -> None:
        old = self.dataset
        fixed = self.datasets.Dataset(self._edited(edits, is_kept), old.info.copy(), old.split)
        fixed.set_format(old.format["type"], old.format["columns"], old.format["output_all_columns"])
        save_dataset(self.datasets.DatasetDict({**self.whole, self.part: fixed}) if self.part else fixed, output)
