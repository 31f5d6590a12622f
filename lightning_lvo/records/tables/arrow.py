"""Parquet files and saved Hugging Face datasets. Their schema, with its metadata, is kept."""

import json
import shutil
import uuid
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.common.files import RecordError, replacing
from lightning_lvo.records.spill import stacked
from lightning_lvo.records.tables.base import Edits, Table, format_of, needing, require_few_rows

_ROWS_AT_ONCE = 16_384


def is_saved_dataset(path: Path) -> bool:
    """Return whether Hugging Face's ``save_to_disk`` wrote this folder."""
    return (path / "dataset_dict.json").is_file() or all(
        (path / f).is_file() for f in ("state.json", "dataset_info.json")
    )


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Open a Parquet file, and turn whatever Arrow raises while it is read into one line."""
    arrow, parquet = needing("pyarrow", path), needing("pyarrow.parquet", path)
    try:
        path.stat()
        with parquet.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file:
            yield file
    except (OSError, arrow.ArrowException) as error:
        cause = error.strerror if isinstance(error, FileNotFoundError) else "it is not a whole Parquet file"
        raise RecordError(f"Cannot read {path}: {cause}. Check the path, or write it again.") from None


def save_dataset(dataset: Any, output: Path) -> None:
    """Save a Hugging Face dataset in place of an earlier one. The folder appears whole or not at all."""
    temporary = output.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        dataset.save_to_disk(str(temporary))
        if output.exists():
            shutil.rmtree(output)
        temporary.replace(output)
    finally:
        shutil.rmtree(temporary, ignore_errors=True)


def parquet_files(path: Path) -> list[Path]:
    """Return the Parquet files in the folder ``path``, sorted by name, or ``path`` itself if it is a file."""
    return sorted(one for one in path.glob("*") if format_of(one) == "parquet") if path.is_dir() else [path]


def _edited(path: Path, table: Any, edits: Edits, is_kept: np.ndarray, start: int = 0) -> Any:
    """Return the Arrow ``table``, which holds the rows from ``start`` on, with the edits and only the kept rows."""
    pyarrow = needing("pyarrow", path)
    for name, changes in edits.items():
        cells = [changes.get(row, cell) for row, cell in enumerate(table[name].to_pylist(), start)]
        field = table.schema.field(name)
        if pyarrow.types.is_dictionary(field.type):  # A categorical column keeps its categories, in their order.
            values = dict.fromkeys([*table[name].combine_chunks().dictionary.to_pylist(), *changes.values()])
            codes = {value: code for code, value in enumerate(values)}
            indices = pyarrow.array(list(map(codes.get, cells)), field.type.index_type)
            categories = pyarrow.array(list(values), field.type.value_type)
            column = pyarrow.DictionaryArray.from_arrays(indices, categories, ordered=field.type.ordered)
        else:
            column = pyarrow.array(cells, field.type)
        table = table.set_column(table.column_names.index(name), field, column)
    is_kept = is_kept[start : start + table.num_rows]
    return table if is_kept.all() else table.filter(is_kept)


class _ArrowTable(Table):
    """A table whose columns are read in parts, so that a column that nobody asks for takes no memory."""

    def __init__(self, path: Path, schema: Any, n_rows: int) -> None:
        require_few_rows(path, n_rows)
        super().__init__(path, schema.names, n_rows)
        self.schema = schema

    @abstractmethod
    def _parts(self, names: list[str]) -> Iterator[Any]:
        """Yield the columns ``names`` as Arrow tables of a few rows each."""

    def column(self, name: str, limit: int | None = None) -> list[Any]:
        return list(islice((cell for part in self._parts([name]) for cell in part[name][:limit].to_pylist()), limit))

    def numbers(self, names: list[str]) -> np.ndarray:
        types = needing("pyarrow.types", self.path)
        for name in names:
            if types.is_nested(kind := self.schema.field(name).type) or "string" in str(kind):
                raise RecordError(
                    f"{self.path}: the column {name!r} does not hold numbers. Leave it out, or use `scan`."
                )
        parts = ([column.to_numpy().astype(np.float64) for column in part.columns] for part in self._parts(names))
        return np.vstack([np.column_stack(columns) for columns in parts])

    def _vector_blocks(self, name: str) -> Iterator[np.ndarray]:
        start, width = 0, None
        for part in filter(len, self._parts([name])):
            lists = part[name].combine_chunks()
            lengths = lists.value_lengths().fill_null(0).to_numpy()
            width = width or max(1, int(lengths[0]))
            if (lengths != width).any():
                raise self.uneven_vector(start + int((lengths != width).argmax()), name, width)
            yield lists.flatten().to_numpy(zero_copy_only=False).reshape(-1, width)
            start += len(lists)

    def vectors(self, name: str) -> np.ndarray:
        holds_lists = hasattr(self.schema.field(name).type, "value_field")
        return stacked(self._vector_blocks(name)) if holds_lists else super().vectors(name)

    def class_names(self, name: str) -> list[str] | None:
        stored = json.loads((self.schema.metadata or {}).get(b"huggingface", "{}"))
        feature = stored.get("info", {}).get("features", {}).get(name)
        return feature.get("feature", feature).get("names") if isinstance(feature, dict) else None

    def _edited_parts(self, edits: Edits, is_kept: np.ndarray) -> Iterator[Any]:
        start = 0
        for part in self._parts(self.names):
            yield _edited(self.path, part, edits, is_kept, start)
            start += part.num_rows

    def edited_columns(self, edits: Edits, is_kept: np.ndarray) -> dict[str, Any]:
        whole = needing("pyarrow", self.path).concat_tables(self._edited_parts(edits, is_kept))
        return dict(zip(self.names, whole.columns, strict=True))


class ParquetTable(_ArrowTable):
    """A Parquet file, or a folder of them with the same columns."""

    format = "parquet"

    def __init__(self, path: Path) -> None:
        self.files = parquet_files(path)
        schemas, n_rows = [], 0
        for one in self.files:
            with _opened(one) as file:
                schemas.append(file.schema_arrow)
                n_rows += file.metadata.num_rows
            if not schemas[-1].equals(schemas[0]):
                raise RecordError(f"{one} has other columns than {self.files[0]}. Keep one table's files in a folder.")
        super().__init__(path, schemas[0], n_rows)

    def _parts(self, names: list[str]) -> Iterator[Any]:
        for one in self.files:
            with _opened(one) as file:
                for batch in file.iter_batches(_ROWS_AT_ONCE, columns=names):
                    yield needing("pyarrow", one).Table.from_batches([batch])

    def save(self, output: Path, edits: Edits, is_kept: np.ndarray) -> None:
        with replacing(output) as file, needing("pyarrow.parquet", output).ParquetWriter(file, self.schema) as writer:
            for part in self._edited_parts(edits, is_kept):
                writer.write_table(part)


class DatasetTable(_ArrowTable):
    """A saved ``Dataset``, or one split of a ``DatasetDict``, by default ``train``. The other splits are kept."""

    format = "dataset"

    def __init__(self, path: Path, split: str | None) -> None:
        self.datasets = needing("datasets", path)
        self.whole = self.dataset = self.datasets.load_from_disk(str(path))
        if isinstance(self.whole, dict):
            self.part = split or ("train" if "train" in self.whole else next(iter(self.whole)))
            if self.part not in self.whole:
                raise RecordError(f"{path} has no split {split!r}. Choose one of {list(self.whole)} with --part.")
            self.dataset = self.whole[self.part]
        self.arrow = self.dataset.data.table
        super().__init__(path, self.arrow.schema, len(self.dataset))

    def _parts(self, names: list[str]) -> Iterator[Any]:
        return (self.arrow.select(names).slice(start, _ROWS_AT_ONCE) for start in range(0, self.n_rows, _ROWS_AT_ONCE))

    def class_names(self, name: str) -> list[str] | None:
        feature = self.dataset.features[name]
        return getattr(getattr(feature, "feature", feature), "names", None)

    def save(self, output: Path, edits: Edits, is_kept: np.ndarray) -> None:
        old = self.dataset
        fixed = self.datasets.Dataset(_edited(self.path, self.arrow, edits, is_kept), old.info.copy(), old.split)
        fixed.set_format(old.format["type"], old.format["columns"], old.format["output_all_columns"])
        save_dataset(self.datasets.DatasetDict({**self.whole, self.part: fixed}) if self.part else fixed, output)
