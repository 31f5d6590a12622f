"""What a label is. ``base.py`` lists what the rest of the package asks of a task, and each other file is one task.

It imports torch only to score, so that ``records`` can use it. It may import the stages of ``filtering``.
"""

from lightning_lvo.tasks.base import UNLABELED, Labels, Task
from lightning_lvo.tasks.multiclass import Multiclass

__all__ = ["MULTICLASS", "UNLABELED", "Labels", "Task"]

#: The task of every run that names none, and of everything that was stored without one.
MULTICLASS: Task = Multiclass()
