"""This package says what a label is, and is the only one that asks which kind of label it holds.

``base.py`` lists what the rest of the package may ask of a task. Each kind of label has one file, and
``annotations.py`` reads several answers for each sample. Nothing here imports torch, so that ``records`` can use it.
"""

from typing import Any

from lightning_lvo.tasks.base import IGNORED, UNLABELED, Labels, Task
from lightning_lvo.tasks.boxes import Detection
from lightning_lvo.tasks.entry_task import EntryTask
from lightning_lvo.tasks.inference import infer_task
from lightning_lvo.tasks.masks import Segmentation
from lightning_lvo.tasks.multiclass import Multiclass
from lightning_lvo.tasks.multilabel import Multilabel
from lightning_lvo.tasks.regression import Regression
from lightning_lvo.tasks.token import Token

__all__ = [
    "IGNORED",
    "MULTICLASS",
    "TASKS",
    "UNLABELED",
    "Detection",
    "EntryTask",
    "Labels",
    "Multilabel",
    "Regression",
    "Segmentation",
    "Task",
    "Token",
    "require_task",
    "stored_task",
    "task_for",
]

#: The task of everything that was stored without one.
MULTICLASS = Multiclass()
TASKS: dict[str, Task] = {
    task.name: task for task in (MULTICLASS, Multilabel(), Regression(), Token(), Detection(), Segmentation())
}


def require_task(name: object) -> None:
    """Raise a ValueError unless ``name`` is None or the name of a task."""
    if name is not None and not (isinstance(name, str) and name in TASKS):
        raise ValueError(
            f"`task` must be one of {', '.join(map(repr, TASKS))}, but got {name!r}. Soft labels are 'multiclass'."
        )


def task_for(name: str | None, labels: Any) -> Task:
    """Return the task with this name. Without a name, return the task that the values of ``labels`` show."""
    require_task(name)
    return TASKS[name or infer_task(labels)]


def stored_task(stored: dict[str, Any] | None) -> Task:
    """Return the task that ``Task.to_stored`` described. Files that name no task hold classes."""
    return MULTICLASS if stored is None else TASKS[stored["name"]].from_stored(stored)
