"""What each part of the callback's rule gains: the same runs, with that part switched off.

Each part is tried on the quick tasks where it should matter. A cell is the figure with the part, then without it.
"""

import math
from contextlib import nullcontext
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from lightning_lvo.filtering.classes import model, view_stats
from lightning_lvo.training.decisions import memorizing, pooling, rule, updates
from sources import parser
from tables import markdown
from training import run
from training_tasks import TASKS


def _all_suspects(run: rule.RuleInput, _: int) -> float:
    return run.stats.noise_rate_upper


#: A part: what to set to switch it off, the action, and the tasks.
PARTS: dict[str, tuple[tuple[Any, str, Any], str, list[str]]] = {
    "The limit on the share masked": ((rule, "mask_rate", _all_suspects), "mask", ["slow-fashion-clean"]),
    "The limit on small sets": ((rule, "_FULL_EVIDENCE", 1e-9), "mask", ["table-contraceptive-clean"]),
    "Its exception for classes that lie apart": ((rule, "_PLAIN_ERROR_RATE", 0), "mask", ["head-digits-pair"]),
    "Its exception for proven noise": ((rule, "_MIN_KAPPA", 2), "mask", ["table-segment-uniform"]),
    "At least 30 labels for the test": ((rule, "_TEST_SIZE", 0), "mask", ["head-news-human"]),
    "The proof": ((rule, "proof_of", lambda _: 1.0), "mask", ["slow-fashion-clean"]),
    "Strong features need less proof": ((rule, "_WEAK_ERROR_RATE", 1e-9), "mask", ["head-news-human"]),
    "The lower cost without memorizing": ((rule, "_COST_IF_AVERAGED", 1.0), "mask", ["slow-mnist-uniform"]),
    "The standard errors of the bound": ((view_stats, "STANDARD_ERRORS", 0), "mask", ["table-glass-clean"]),
    "One more error for each class": (
        (view_stats, "_error_rate", lambda strength, _: 1 - strength),
        "mask",
        ["table-glass-clean"],
    ),
    "The quartile over classes": ((view_stats, "_CLASS_QUANTILE", 0.75), "mask", ["slow-fashion-clean"]),
    "Predictions above 0.99 count": ((view_stats, "_CERTAIN", 1.0), "mask", ["head-news-human"]),
    "The detector's second fit": ((model, "_FITS_IN_ROUND", (1, 1, 1)), "mask", ["head-news-human"]),
    "The measure of memorizing": ((memorizing, "NOTABLE_CHANGE", math.inf), "mask", ["head-cifar-worst"]),
    "The discount of passes that hide noise": (
        (pooling, "_share_still_seen", lambda *_: 1.0),
        "flag",
        ["head-cifar-worst"],
    ),
    "More passes while noise shows": ((updates, "_passes_pay", lambda *_: False), "mask", ["head-isolet-trees"]),
}
_FIGURES = {"accuracy": "Accuracy", "f1": "F1", "most_changed": "Most masked", "passes": "Passes"}


def _mean(name: str, action: str, seeds: list[int], data_dir: Path, change: Any) -> dict[str, float]:
    with mock.patch.object(*change) if change else nullcontext():
        runs = [run(TASKS[name](data_dir, seed), action, seed) for seed in seeds]
    return {key: float(np.mean([one[key] for one in runs])) for key in runs[0]}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    args = options.parse_args()
    whole: dict[tuple[str, str], dict[str, float]] = {}
    rows = []
    for part, (change, action, names) in PARTS.items():
        for name in names:
            if (name, action) not in whole:
                whole[name, action] = _mean(name, action, args.seeds, args.data_dir, None)
            on, off = whole[name, action], _mean(name, action, args.seeds, args.data_dir, change)
            rows.append(
                [part, f"`{name}`", *(f"{on[key]:.1f} / {off[key]:.1f}" if key in on else "" for key in _FIGURES)]
            )
    print(markdown(["Part", "Task", *_FIGURES.values()], rows))


if __name__ == "__main__":
    main()
