"""Turns the columns that describe a table's samples into one vector for each row, and says what became of each."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import is_blank
from lightning_lvo.encoders.weighing import View, pair_views, weigh
from lightning_lvo.exceptions import warn
from lightning_lvo.records.tables import Table
from lightning_lvo.records.tables.label_cells import parts_of
from lightning_lvo.review.scan.columns import FILES, PLAIN, TEXT, VECTORS, Columns, filled_cells, listed, named_column
from lightning_lvo.review.scan.data import Request
from lightning_lvo.review.scan.files import KINDS, PICTURES, SOUNDS, TEXTS, FileKind, kind_in_column, sources_in_column
from lightning_lvo.review.scan.labels import words_column
from lightning_lvo.review.scan.models import encode
from lightning_lvo.review.scan.plain_columns import column_features
from lightning_lvo.review.single_pass import Content
from lightning_lvo.tasks import Labels

# Fewer columns than this beside the names of pictures are only facts about the files, such as their sizes.
_MANY_COLUMNS = 4
# Texts are compared in pairs if there are no more columns of them than this.
_MAX_PAIRED_TEXTS = 3


@dataclass(frozen=True)
class Description:
    """What is known of a table's rows besides their labels.

    Attributes:
        features: Their vectors.
        content: Gives what the page shows of a row.
        paths: Each row's file, if a column names it.
        fingerprints: The vectors that tell one row from another, whatever their weights.
        shown: The keys of the log's ``table`` from which the page reads the rows again.
    """

    features: Any
    content: Content | None
    paths: list[str] | None
    fingerprints: list[Any]
    shown: dict[str, Any]


@dataclass(frozen=True)
class _FileColumn:
    """A column of files. Each of the ``sources`` is a path or a file's bytes, or is empty."""

    table: Table
    name: str
    kind: FileKind
    sources: list[Any]
    encoding: str | None

    def sample(self, row: int) -> Any:
        """Return the row's picture, sound or text."""
        source, cell = self.sources[row], self.table.where(row, self.name)
        if not source:
            raise RecordError(f"{cell}: the cell names no file. Fill it, or delete the row.")
        return self.kind.open(source, source if isinstance(source, str) else cell, self.encoding)

    def preview(self, row: int) -> Any:
        """Return the same as :meth:`sample`, or None for a file that cannot be read."""
        try:
            return self.sample(row)
        except RecordError:
            return None


def _joined(table: Table, names: list[str], with_names: bool = False) -> Content:
    """Return a function that gives a row's cells in the named columns as one text, with a line for each."""
    columns = {name: table.column(name) for name in names}

    def text(row: int) -> str:
        filled = ((name, str(cells[row]).strip()) for name, cells in columns.items() if not is_blank(cells[row]))
        return "\n".join(f"{name}: {cell}" if with_names else cell for name, cell in filled)

    return text


def _file_columns(request: Request, table: Table, columns: Columns) -> list[_FileColumn]:
    """Return the columns whose files are found. Missing ones are an error unless the table can do without them."""
    found = []
    for name in columns.of_kind(FILES):
        sources = sources_in_column(table, name, request.root)
        if sources is not None:
            kind = kind_in_column([source for source in sources[:100] if source] or [""]) or PICTURES
            found.append(_FileColumn(table, name, kind, sources, request.encoding))
            continue
        are_pictures = kind_in_column(filled_cells(table, name)) is PICTURES
        n_others = len(columns.kinds) - 1
        has_others = found or columns.of_kind(VECTORS) or n_others >= (_MANY_COLUMNS if are_pictures else 1)
        if request.columns or request.root or not has_others:
            raise RecordError(
                f"{table.where(0, name)}: found no file {str(table.column(name, 1)[0])[:200]!r}. Give their folder "
                "with --root, or name other columns with --columns."
            )
        columns.leave_out(name, "the files are not found; give their folder with --root")
    return found


def _plain_views(request: Request, table: Table, columns: Columns) -> dict[View, list[str]]:
    """Return one view of all the numbers and categories. A column of single words may turn out to be a text."""
    parts = {name: column_features(table, name) for name in columns.of_kind(PLAIN)}
    usable = {name: part for name, part in parts.items() if part is not None}
    has_others = bool(usable) or len(columns.kinds) > len(parts)
    for name in (name for name in parts if name not in usable):
        if request.columns or not has_others:
            columns.kinds[name] = TEXT
        else:
            columns.leave_out(name, "most rows have a value of their own, as with names and dates")
    if not usable:
        return {}
    features = np.hstack(list(usable.values()))
    return {View(f"numbers and categories, scaled: {listed(table, list(usable))}", features): list(usable)}


def _vector_view(table: Table, name: str) -> View:
    vectors = table.vectors(name)
    is_broken = ~np.isfinite(vectors.sum(1, dtype=np.float64))
    if is_broken.any():
        raise RecordError(f"{table.where(int(is_broken.argmax()), name)}: the vector holds NaN or infinity. Fix it.")
    return View(f"vectors: {name!r}", vectors)


def _encode_columns(
    request: Request, kind: FileKind, readers: dict[str, Content], n_rows: int, model: str | None
) -> dict[str, View]:
    """Return a view of each column. All of one kind go through one model, so that their vectors can be compared."""
    samples = list(readers.values())
    vectors = encode(request, kind.name, lambda at: samples[at // n_rows](at % n_rows), len(samples) * n_rows, model)
    parts = zip(readers, np.split(vectors, len(samples)), strict=True)
    return {name: View(f"{kind.name}: {name!r}", part, is_direction=True) for name, part in parts}


def _encoded_views(
    request: Request, table: Table, columns: Columns, files: list[_FileColumn], has_others: bool
) -> dict[View, list[str]]:
    """Return a view of each column of files or text, and views of each pair of texts.

    ``--encoder`` is for the pictures or sounds if there are any, and else for the texts. If a default model cannot be
    had, the scan goes on without its columns, provided that it ``has_others`` and the user has not named them.
    """
    from lightning_lvo.encoders.hugging_face import EncoderError

    readers: dict[FileKind, dict[str, Content]] = {
        kind: {one.name: one.sample for one in files if one.kind is kind} for kind in KINDS
    }
    readers[TEXTS] |= {name: _joined(table, [name]) for name in columns.of_kind(TEXT)}
    kinds = [kind for kind in KINDS if readers[kind]]
    if request.encoder and not kinds:
        warn("--encoder is not used, since no column in use holds texts, pictures or sounds.")
    views: dict[str, View] = {}
    for kind in kinds:
        model = (request.text_encoder if kind is TEXTS else None) or (request.encoder if kind is kinds[0] else None)
        try:
            views |= _encode_columns(request, kind, readers[kind], table.n_rows, model)
        except (EncoderError, ImportError) as error:
            if model or request.columns or not (has_others or views):
                raise
            warn(f"Going on without {listed(table, list(readers[kind]))}. {error}")
            for name in readers[kind]:
                columns.leave_out(name, "no model could be loaded for it")
    result = {view: [name] for name, view in views.items()}
    texts = [name for name in readers[TEXTS] if name in views]
    for first, second in combinations(texts, 2) if len(texts) <= _MAX_PAIRED_TEXTS else ():
        for view in pair_views(views[first], views[second], f"the pair {first!r}, {second!r}"):
            result[view] = [first, second]
    return result


def _tell_left_out(request: Request, table: Table, columns: Columns) -> None:
    for reason in dict.fromkeys(columns.left_out.values()):
        names = [name for name in table.names if columns.left_out.get(name) == reason]
        request.tell(f"left out: {listed(table, names)} ({reason})")


def _weighed(request: Request, views: dict[View, list[str]], columns: Columns, labels: Labels) -> np.ndarray:
    """Return the views as one, and print those that are used."""
    features, weights = weigh(list(views), labels)
    used = {view: weight for view, weight in zip(views, weights, strict=True) if weight}
    for view, weight in used.items():
        share = f"weight {weight:.0%}, by how well it predicts the labels; " if len(views) > 1 else ""
        request.tell(f"{view.name} ({share}choose others with --columns)")
    used_columns = {name for view in used for name in views[view]}
    for name in {name for names in views.values() for name in names} - used_columns:
        columns.left_out[name] = "weight 0%, as it adds nothing to the others; to judge by it, name it in --columns"
    return features


def describe_rows(request: Request, table: Table, columns: Columns, labels: Labels) -> Description:
    """Return one vector for each row, from all the usable ``columns``, weighed by the training split's ``labels``."""
    files = _file_columns(request, table, columns)
    views = _plain_views(request, table, columns)
    views |= {_vector_view(table, name): [name] for name in columns.of_kind(VECTORS)}
    texts, plain = columns.of_kind(TEXT), columns.of_kind(PLAIN)
    if columns.of_kind(VECTORS) and not (request.columns or request.encoder or request.text_encoder):
        for name in (*texts, *columns.of_kind(FILES)):
            columns.leave_out(name, "the vectors are taken to be made from it; to add it, name both in --columns")
    else:
        views |= _encoded_views(request, table, columns, files, bool(views))
    if views:
        features = _weighed(request, views, columns, labels)
    _tell_left_out(request, table, columns)
    unusable = [
        name for name in (named_column(table, one) for one in request.columns or ()) if name not in columns.kinds
    ]
    if not views or unusable:
        which = f"the column {unusable[0]!r} cannot" if unusable else "none of its columns can"
        raise RecordError(f"{table.path}: {which} describe the samples. Name others with --columns.")

    media = files[0] if files else None
    shown = {"shown": texts or plain, "shown_as": "text" if texts else "plain", "media": media and media.name}
    content = _joined(table, texts or plain, with_names=not texts) if texts or plain else None
    paths = media.sources if media and not any(isinstance(source, bytes) for source in media.sources) else None
    content = media.preview if media and media.kind is not SOUNDS else content
    # A text or a picture that comes again is a copy, even beside other numbers.
    fingerprints = [view.features for view, names in views.items() if len(names) == 1 and names[0] not in plain]
    return Description(features, content, paths, fingerprints or [features], shown)


def describe_words(request: Request, table: Table, label: str, sample_id: str | None) -> Description:
    """Return a vector for each word of each row. ``label`` is the column of the words' tags."""
    if request.columns and len(request.columns) > 1:
        raise RecordError("Tags of tokens are judged by their words alone. Give --columns the one column of words.")
    name = named_column(table, request.columns[0]) if request.columns else words_column(table, label)
    if name is None:
        raise RecordError(f"{table.path} has no column with a word for each tag. Name it with --columns.")
    request.tell(f"words: {name!r} (choose others with --columns)")
    others = [other for other in table.names if other not in (name, label, sample_id)]
    _tell_left_out(request, table, Columns({}, dict.fromkeys(others, "tags of tokens are judged by their words alone")))
    sentences = [list(map(str, parts_of(cell, " ") or ())) for cell in table.column(name)]
    features = encode(request, "words", sentences.__getitem__, table.n_rows, request.text_encoder or request.encoder)
    shown = {"shown": [name], "shown_as": "words", "media": None}
    return Description(features, sentences.__getitem__, None, [features], shown)
