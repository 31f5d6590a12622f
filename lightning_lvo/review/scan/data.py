"""What a reader of ``scan`` is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lightning_lvo.review.single_pass import ClassNames, Content
from lightning_lvo.tasks import MULTICLASS
from lightning_lvo.tasks.annotations import Annotations

#: The file in the log's folder that lists a scan's problems.
PROBLEMS = "problems.csv"


@dataclass(frozen=True)
class Request:
    """Holds the command's arguments. ``tell`` prints a line about a choice that was made for the user."""

    path: Path
    output: Path
    tell: Callable[[str], None]
    label: list[str] | None = None
    task: str | None = None
    id: str | None = None
    annotator: str | None = None
    sentence: str | None = None
    separator: str | None = None
    unlabeled: str | None = None
    columns: list[str] | None = None
    root: Path | None = None
    part: str | None = None
    header: bool | None = None
    encoding: str | None = None
    encoder: str | None = None
    text_encoder: str | None = None
    full_precision: bool = False
    noise_rate: float | None = None
    corrections: Path | None = None


@dataclass(frozen=True)
class Split:
    """One part of the data.

    Attributes:
        name: ``"train"``, ``"validation"`` or ``"test"``.
        rows: Its place among all the rows.
        known: Further fields of its log's ``Samples``, such as ``ids``, ``paths`` and ``root``.
    """

    name: str
    rows: slice
    known: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class ScanData:
    """The samples of all the splits, one split after the other.

    Attributes:
        features: Their vectors, as ``find_noisy_labels`` takes them for the task.
        labels: Each one's label, or None if it has none.
        splits: The first is the one that is scanned. The others are judged with it as evidence.
        task: The name of the task.
        content: Gives what the page shows of a row.
        class_names: The name of each class id or tag id.
        answers: Several annotators' answers, if the labels are their majority.
        problems: What is wrong with single files, as pairs of a file and a sentence.
        fingerprints: The vectors by which copies in other splits are found, if these are not the ``features``.
    """

    features: Any
    labels: list[Any]
    splits: list[Split]
    task: str = MULTICLASS.name
    content: Content | None = None
    class_names: ClassNames = None
    answers: Annotations | None = None
    problems: list[tuple[Path, str]] = field(default_factory=list)
    fingerprints: list[Any] | None = None
