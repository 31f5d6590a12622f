"""Whether a dataset is being read for evaluation, where row i must be sample i."""

import sys
from types import FrameType

#: What the callback tells its dataset. After a fit, the first stand-in that is served moves it on to WARNED.
UNUSED, FITTING, EVALUATING, FITTED, WARNED = range(5)
_EVALUATION_LOOPS = (".loops.evaluation_loop", ".loops.prediction_loop")


def inside_evaluation_loop() -> bool:
    """Whether Lightning's validate, test or predict loop is among the callers.

    A trainer without the callback has no other way to tell the dataset. A forked worker inherits the callers.
    """
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").endswith(_EVALUATION_LOOPS):
            return True
        frame = frame.f_back
    return False
