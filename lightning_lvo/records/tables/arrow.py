"""Parquet files and saved Hugging Face datasets. Their schema, with its metadata, is kept."""

import json
import re
import shutil
import uuid
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from importlib import import_module
from itertools import islice
from pathlib import Path
from typing import Any, cast

import numpy as np

from lightning_lvo.common.files import RecordError, replacing
from lightning_lvo.records.spill import stacked
from lightning_lvo.records.tables.base import Change, Edits, Table, format_of, needing, reading, require_few_rows

_ROWS_AT_ONCE = 16_384
_SPLITS = ("train", "validation", "valid", "val", "dev", "eval", "test")


def is_saved_dataset(path: Path) -> bool:
    """Return whether Hugging Face's ``save_to_disk`` wrote this folder."""
    return (path / "dataset_dict.json").is_file() or all(
        (path / f).is_file() for f in ("state.json", "dataset_info.json")
    )


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Open a Parquet file, and turn whatever Arrow raises while it is read into one line."""
    parquet = needing("pyarrow.parquet", path)
    with reading(path):
        path.stat()
        with parquet.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file:
            yield file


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
    """Return ``path`` if it is a file, or else the Parquet files in it, in its ``data/``, or in its splits' folders."""
    if not path.is_dir():
        return [path]
    splits = sorted(folder for folder in [*path.glob("*"), *path.glob("data/*")] if folder.name.lower() in _SPLITS)
    for folders in ([path], [path / "data"], splits):
        if files := sorted(one for folder in folders for one in folder.glob("*") if format_of(one) == "parquet"):
            return files
    return []


def _split_of(file: Path, folder: Path) -> str:
    """Return the split that a file's folder or name gives, as in ``train-00000-of-00002.parquet``, or "" for none."""
    words = re.split(r"[^a-z]+", file.relative_to(folder).as_posix().lower())
    shard = re.fullmatch(r"(.+)-\d{5}-of-\d{5}.*", file.stem)
    return shard[1] if shard else next((word for word in words if word in _SPLITS), "")


def _chosen_split(path: Path, splits: Sequence[str], wanted: str | None) -> str:
    split = wanted or ("train" if "train" in splits else splits[0])
    if split not in splits:
        raise RecordError(f"{path} has no split {wanted!r}. Choose one of {list(splits)} with --part.")
    return split


def _kept(table: Any, is_kept: np.ndarray) -> Any:
    """Return the rows of an Arrow table that ``is_kept`` marks."""
    try:
        return table if is_kept.all() else table.filter(is_kept)
    except NotImplementedError:  # Arrow cannot filter some types, such as string views, but it can slice them all.
        stretches = np.flatnonzero(np.diff(is_kept, prepend=False, append=False)).reshape(-1, 2).tolist()
        slices = [table.slice(start, end - start) for start, end in stretches]
        return import_module("pyarrow").concat_tables(slices or [table.slice(0, 0)])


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
        elif pyarrow.types.is_decimal(field.type):
            exact = [round(Decimal(str(cell)), field.type.scale) if isinstance(cell, float) else cell for cell in cells]
            column = pyarrow.array(exact, field.type)
        else:
            column = pyarrow.array(cells, field.type)
        table = table.set_column(table.column_names.index(name), field, column)
    return _kept(table, is_kept[start : start + table.num_rows])


class _ArrowTable(Table):
    """A table whose columns are read in parts, so that a column that nobody asks for takes no memory."""

    def __init__(self, path: Path, schema: Any, n_rows: int) -> None:
        require_few_rows(path, n_rows)
        if repeated := [name for name in schema.names if len(schema.get_all_field_indices(name)) > 1]:
            raise RecordError(f"{path}: two columns are named {repeated[0]!r}. Rename one.")
        super().__init__(path, schema.names, n_rows)
        self.schema = schema

    @abstractmethod
    def _parts(self, names: list[str]) -> Iterator[Any]:
        """Yield the columns ``names`` as Arrow tables of a few rows each."""

    def column(self, name: str, limit: int | None = None) -> list[Any]:
        with reading(self.path):
            return list(
                islice((cell for part in self._parts([name]) for cell in part[name][:limit].to_pylist()), limit)
            )

    def shares_column(self, name: str, is_kept: np.ndarray, other: Table) -> bool:
        if not isinstance(other, _ArrowTable) or name not in other.names:
            return False
        theirs, start = other._parts([name]), 0
        waiting = next(theirs)
        for part in self._parts([name]):
            kept, start = _kept(part, is_kept[start : start + len(part)]), start + len(part)
            while len(waiting) < len(kept):
                waiting = needing("pyarrow", self.path).concat_tables([waiting, next(theirs)])
            if not kept[name].equals(waiting[name][: len(kept)]):
                return False
            waiting = waiting.slice(len(kept))
        return True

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
        with reading(self.path):
            return stacked(self._vector_blocks(name)) if holds_lists else super().vectors(name)

    def class_names(self, name: str) -> list[str] | None:
        with reading(self.path):
            stored = json.loads((self.schema.metadata or {}).get(b"huggingface", "{}"))
            feature = stored.get("info", {}).get("features", {}).get(name)
            feature = feature[0] if isinstance(feature, list) else feature
            return feature.get("feature", feature).get("names") if isinstance(feature, dict) else None

    def _edited_parts(self, edits: Edits, is_kept: np.ndarray) -> Iterator[Any]:
        start = 0
        for part in self._parts(self.names):
            yield _edited(self.path, part, edits, is_kept, start)
            start += part.num_rows

    def edited_columns(self, edits: Edits, is_kept: np.ndarray) -> dict[str, Any]:
        whole = needing("pyarrow", self.path).concat_tables(self._edited_parts(edits, is_kept))
        return dict(zip(self.names, whole.columns, strict=True))


def _range_index(schema: Any, n_rows: int) -> tuple[str, range] | None:
    """Return the name and the values of a pandas index that only the metadata holds, unless it just counts the rows."""
    for index in (schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and len(values := range(index["start"], index["stop"], index["step"])) == n_rows:
            name = index["name"] if index["name"] not in (None, *schema.names) else "__index_level_0__"
            return (str(name), values) if index["name"] is not None or values != range(n_rows) else None
    return None


def _with_index_column(schema: Any, name: str, path: Path) -> Any:
    """Return ``schema`` with a further column ``name``, which pandas will read as the index."""
    pyarrow, pandas = needing("pyarrow", path), schema.pandas_metadata
    column = {"name": pandas["index_columns"][0]["name"], "field_name": name, "metadata": None}
    pandas["columns"].append(column | {"pandas_type": "int64", "numpy_type": "int64"})
    metadata = schema.metadata | {b"pandas": json.dumps(pandas | {"index_columns": [name]})}
    return schema.append(pyarrow.field(name, pyarrow.int64())).with_metadata(metadata)


class ParquetTable(_ArrowTable):
    """A Parquet file, or a folder of them with the same columns. Of several splits, by default ``train`` is read.

    A pandas index of consecutive ids, which the file holds only as a range in its metadata, is read as a column.
    """

    format = "parquet"

    def __init__(self, path: Path, split: str | None = None) -> None:
        self.files = parquet_files(path)
        splits = {one: _split_of(one, path) for one in self.files} if path.is_dir() else {}
        if len(set(splits.values())) > 1:
            self.parts = sorted(set(splits.values()))
            self.part = _chosen_split(path, self.parts, split)
            self.files = [one for one in self.files if splits[one] == self.part]
        schemas, self.sizes = [], []
        for one in self.files:
            with _opened(one) as file:
                schemas.append(file.schema_arrow)
                self.sizes.append(file.metadata.num_rows)
                codec = file.metadata.row_group(0).column(0).compression if file.num_row_groups else "SNAPPY"
            if not schemas[-1].equals(schemas[0]):
                raise RecordError(f"{one} has other columns than {self.files[0]}. Keep one table's files in a folder.")
        self.codec = codec if codec in ("GZIP", "ZSTD", "BROTLI") else "SNAPPY"
        self.stored_schema = schemas[0]
        self.index = _range_index(schemas[0], self.sizes[0]) if len(self.files) == 1 else None
        schema = _with_index_column(schemas[0], self.index[0], path) if self.index else schemas[0]
        super().__init__(path, schema, sum(self.sizes))

    def _parts(self, names: list[str]) -> Iterator[Any]:
        arrow, start = needing("pyarrow", self.path), 0
        stored = [name for name in names if name in self.stored_schema.names]
        for one in self.files:
            with _opened(one) as file:
                # Arrow reads a name with a period as a path into a record, and may return further columns for it.
                for batch in file.iter_batches(_ROWS_AT_ONCE, columns=stored or self.names[:1]):
                    part = arrow.Table.from_batches([batch])
                    if self.index:
                        part = part.append_column(self.index[0], arrow.array(self.index[1][start : start + len(part)]))
                    start += len(part)
                    yield part.select(names)

    def can_save_as(self, output: Path) -> bool:
        return format_of(output) is None if self.parts else super().can_save_as(output)

    def save(self, output: Path, edits: Edits, is_kept: np.ndarray) -> None:
        schema = self.stored_schema if is_kept.all() else self.schema  # A range cannot hold an index with gaps.
        parquet = needing("pyarrow.parquet", output)
        with replacing(output) as file, parquet.ParquetWriter(file, schema, compression=self.codec) as writer:
            for part in self._edited_parts(edits, is_kept):
                writer.write_table(part.select(schema.names).cast(schema))

    def save_parts(self, output: Path, changes: list[Change]) -> None:
        if not self.parts:
            return super().save_parts(output, changes)
        changed = {}
        for change in changes:
            assert isinstance(change.table, ParquetTable)
            for one, end, size in zip(
                change.table.files, np.cumsum(change.table.sizes), change.table.sizes, strict=True
            ):
                rows = range(end - size, end)
                edits = {
                    name: {row - rows.start: cell for row, cell in cells.items() if row in rows}
                    for name, cells in change.edits.items()
                }
                changed[one] = edits, change.is_kept[rows.start : rows.stop]
        hidden = shutil.ignore_patterns(".*")
        shutil.copytree(
            self.path,
            output,
            ignore=hidden,
            copy_function=lambda old, new: Path(old) in changed or shutil.copy2(old, new),
        )
        for one, (edits, is_kept) in changed.items():
            ParquetTable(one).save(output / one.relative_to(self.path), edits, is_kept)
        return None

    def read_back(self, path: Path) -> Table:
        return ParquetTable(path, self.part)


class DatasetTable(_ArrowTable):
    """A saved ``Dataset``, or one split of a ``DatasetDict``, by default ``train``. The other splits are kept."""

    format = "dataset"

    def __init__(self, path: Path, split: str | None) -> None:
        self.datasets = needing("datasets", path)
        self.whole = self.dataset = self.datasets.load_from_disk(str(path))
        if isinstance(self.whole, dict):
            self.parts = list(self.whole)
            self.part = _chosen_split(path, self.parts, split)
            self.dataset = self.whole[self.part]
        self.arrow = self.dataset.data.table
        super().__init__(path, self.arrow.schema, len(self.dataset))

    def _parts(self, names: list[str]) -> Iterator[Any]:
        return (self.arrow.select(names).slice(start, _ROWS_AT_ONCE) for start in range(0, self.n_rows, _ROWS_AT_ONCE))

    def class_names(self, name: str) -> list[str] | None:
        feature = self.dataset.features[name]
        return getattr(getattr(feature, "feature", feature), "names", None)

    def _fixed(self, edits: Edits, is_kept: np.ndarray) -> Any:
        old = self.dataset
        fixed = self.datasets.Dataset(_edited(self.path, self.arrow, edits, is_kept), old.info.copy(), old.split)
        fixed.set_format(old.format["type"], old.format["columns"], old.format["output_all_columns"])
        return fixed

    def save(self, output: Path, edits: Edits, is_kept: np.ndarray) -> None:
        self.save_parts(output, [Change(self, edits, is_kept)])

    def save_parts(self, output: Path, changes: list[Change]) -> None:
        fixed = {one.table.part: cast(DatasetTable, one.table)._fixed(one.edits, one.is_kept) for one in changes}
        save_dataset(self.datasets.DatasetDict({**self.whole, **fixed}) if self.part else fixed[None], output)

    def read_back(self, path: Path) -> Table:
        return DatasetTable(path, self.part)
