"""What a label is. ``base.py`` lists what the rest of the package asks of a task.

``multiclass``, ``multilabel``, ``regression`` and ``token`` are one task each, and ``annotations`` reads several
answers for each sample. It does not import torch, so that ``records`` can use it.
"""

from typing import Any

from lightning_lvo.tasks.base import IGNORED, UNLABELED, Labels, Task
from lightning_lvo.tasks.entry_task import EntryTask
from lightning_lvo.tasks.inference import infer_task
from lightning_lvo.tasks.multiclass import Multiclass
from lightning_lvo.tasks.multilabel import Multilabel
from lightning_lvo.tasks.regression import Regression
from lightning_lvo.tasks.token import Token

__all__ = [
    "IGNORED",
    "MULTICLASS",
    "TASKS",
    "UNLABELED",
    "EntryTask",
    "Labels",
    "Multilabel",
    "Regression",
    "Task",
    "Token",
    "require_task",
    "stored_task",
    "task_for",
]

#: The task of everything that was stored without one.
MULTICLASS = Multiclass()
TASKS: dict[str, Task] = {task.name: task for task in (MULTICLASS, Multilabel(), Regression(), Token())}


def require_task(name: object) -> None:
    """Refuse a ``task`` argument that names none."""
    if name is not None and not (isinstance(name, str) and name in TASKS):
        raise ValueError(
            f"`task` must be one of {', '.join(map(repr, TASKS))}, but got {name!r}. Soft labels are 'multiclass', and "
            "a label for each pixel or box is not supported."
        )


def task_for(name: str | None, labels: Any) -> Task:
    """The task with this name, or by default the one that ``labels`` are plainly for."""
    require_task(name)
    return TASKS[name or infer_task(labels)]


def stored_task(stored: dict[str, Any] | None) -> Task:
    """The inverse of ``Task.to_stored``."""
    if stored is None or stored["name"] == MULTICLASS.name:
        return MULTICLASS
    tags, names = tuple(stored["tags"]), stored["names"] and tuple(stored["names"])
    if stored["name"] == Multilabel.name:
        return Multilabel(tags, names, stored["is_multi_hot"])
    if stored["name"] == Token.name:
        return Token(tags, names, stored["ignore_index"])
    return {Regression.name: Regression}[stored["name"]](tags, names)
