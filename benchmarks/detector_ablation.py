"""Takes each rule out of the detector in turn, and shows what the detection tasks and the tables lose.

A noisy task is measured by its F1, and a clean one by the share of its labels that is left unflagged; a rare class
counts as much as a common one there. Large sets are cut to their first rows.
"""

import re
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from importlib import import_module
from typing import Any
from unittest import mock

import numpy as np
import torch

import label_kinds
from blind_spots import blind_spot_tasks
from hard_cases import hard_cases
from label_kinds_data import SETS
from lightning_lvo import LVOWarning, find_noisy_labels
from measures import f1
from sources import parser
from tables import markdown
from tasks import Task, detection_tasks, held_out_tasks, table_tasks

_MAX_ROWS = 3000
# The tasks that a rule can affect, as patterns of their names.
_CLASSES = r"^(?!.*(copies|Clusters|DINOv2|ISOLET, (clean|20)|100 labels|Kind: ))"
_SOURCES = r"copies|Clusters|Tight|vowel|mushroom|libras"
_IDENTICAL = r"titanic|tae|hayes|marketing|contraceptive|categories|votes"
_TAGS, _NUMBERS = r"Kind: (relations|scene|bibtex)", r"Kind: (air|politeness|housing|held-out-diabetes)"


def _returns(value: Any) -> Callable[..., Any]:
    return lambda *_, **__: value


#: For each rule: the tasks to run, the name that is replaced within ``lightning_lvo.filtering``, and its replacement.
RULES: dict[str, tuple[str, str, Any]] = {
    "The third round": (_CLASSES, "classes.model._FITS_IN_ROUND", (1, 2)),
    "Its second fit": (_CLASSES, "classes.model._FITS_IN_ROUND", (1, 1, 1)),
    "The solve's precision": (_CLASSES, "classes.graph_vote._DENSE_TOLERANCE", 0.1),
    "The first round only asks who wins": (_CLASSES, "classes.model._NoiseModel.wins", lambda self: 1 - self.scores),
    "A suspect keeps a little of its vote": (_CLASSES, "classes.model._MIN_WEIGHT", 1e-6),
    "The graph's least coefficient": (_CLASSES, "classes.model._MIN_GRAPH_COEFFICIENT", 0.0),
    "The neighbors' vote": (_CLASSES, "classes.model._MIN_GAIN", np.inf),
    "It must prove its gain": (_CLASSES, "classes.model._MIN_GAIN", -np.inf),
    "It has a floor of its own": (_CLASSES, "classes.model._NEIGHBOR_FLOOR", 0.01),
    "The discount for small classes": (_CLASSES, "classes.model._RARITY_POWER", 0.0),
    "Its power is above 1": (_CLASSES, "classes.model._RARITY_POWER", 1.0),
    "The surer half counts as sure": (_CLASSES, "classes.matrix._MIN_SHARE", 0.02),
    "The linear vote": (_CLASSES, "classes.model.linear_votes", lambda *given: 0.0 * given[-1]),
    "The vote of the class centers": (
        "150 classes|Tight",
        "classes.model.center_votes",
        lambda *given: 0.0 * given[-1],
    ),
    "Edges weigh by their length": (_CLASSES, "graph.affinity._LOCAL_DECAY", 0.0),
    "Probable predictions count as sure": (_CLASSES, "classes.matrix._SURE", 1.0),
    "The least sure tenth never counts": (_CLASSES, "classes.matrix._MAX_SHARE", 1.0),
    "Classes that the features cannot resolve": (
        _CLASSES,
        "classes.matrix.Predictions.resolved",
        lambda self: self.sizes >= 0,
    ),
    "The test for overlap": (_CLASSES, "classes.scoring._THIN", 0.0),
    "The discount for backed labels": (_CLASSES, "classes.scoring._BACKED_ODDS", 1.0),
    "The higher cut without proof": (_CLASSES, "classes.scoring._MIN_PROOF", 0),
    "The cut for the best F1": (_CLASSES, "classes.cuts.MIN_CUT", 0.5),
    "The least cut": (_CLASSES, "classes.cuts.MIN_CUT", 0.0),
    "A few kinds of row confirm each other": (_IDENTICAL, "classes.identical_rows._FEW_KINDS", 0),
    "A rare class inside another": (_IDENTICAL, "classes.identical_rows._ALWAYS_OUTVOTED", 1.0),
    "Identical rows confirm each other": (_IDENTICAL, "classes.identical_rows._CONFIRMING", 10**9),
    "A large cluster is its class": (_SOURCES, "graph.groups._MAX_OF_A_CLASS", 1.0),
    "Dissenting copies stay apart": (_SOURCES, "graph.groups._MIN_AGREEMENT", 0.0),
    "Mostly unlabeled copies stay apart": (_SOURCES, "graph.groups._MIN_LABELED", 0.0),
    "Copies that were labeled one by one": (_SOURCES, "graph.groups._are_labeled_one_by_one", _returns(False)),
    "Many copies show loose ones": (_SOURCES, "graph.groups._MANY_COPIES", 1.0),
    "So do a few that vouch": (_SOURCES, "graph.groups._SOME_COPIES", 1.0),
    "Loose copies are joined": (_SOURCES, "graph.groups._REACHES", ()),
    "They stop at twice the largest source": (_SOURCES, "graph.groups._GROWTH", 10**6),
    "A jump in the distances must be wide": (_SOURCES, "graph.copies._CLOSE", 0.999),
    "It must be beyond chance": (f"{_SOURCES}|Two features|banana", "graph.copies._SURPRISE", 0.0),
    "They are joined in five steps": (_SOURCES, "graph.groups._REACHES", (1.0,)),
    "Tight known groups are merged": (_SOURCES, "graph.groups._TIGHT", 1.0),
    "Groups larger than a neighborhood": (
        _SOURCES,
        "graph.copies._closed_sets",
        lambda near: torch.full((len(near),), -1),
    ),
    "A second search after many merges": (_SOURCES, "classes.pipeline._FEW_COPIES", 0.0),
    "Sources must beat the nearest source": (_SOURCES, "classes.pipeline._GOOD_KAPPA", -1.0),
    "Unless they predict well": (_SOURCES, "classes.pipeline._GOOD_KAPPA", 1.1),
    "Tags: the price of missed tags": (_TAGS, "entries.tags._MISS_PENALTY", 0.0),
    "Tags: the floor of missed tags": (_TAGS, "entries.tags._MIN_MISSED", 1e-6),
    "Tags: the floor of added tags": (_TAGS, "entries.tags._MIN_ADDED", 1e-6),
    "Tags: weak votes show no noise": (_TAGS, "entries.tags._MIN_AGREEMENT", 0.0),
    "Tags: each has rates of its own": (_TAGS, "entries.tags._PENALTIES", (2.0, 20.0, 1e6, 1e6)),
    "Tags: fitted rates prove noise": (_TAGS, "entries.tags._PROOF", 1.0),
    "Tags: swaps": (_TAGS, "entries.tags._swap_scores", lambda model, *_: model.scores * 0),
    "Numbers: a margin for standing out": (_NUMBERS, "entries.number_model._STANDING_OUT", 1.0),
    "Numbers: the test on ranks": (_NUMBERS, "entries.numbers._ranks_show_noise", _returns(True)),
    "Numbers: far values have little say": (_NUMBERS, "entries.numbers._FAR", 1e9),
    "Numbers: shared errors order the rest": (_NUMBERS, "entries.numbers._MAX_DRIFT_SCORE", 0.0),
    "Numbers: a limit on the tails": (_NUMBERS, "entries.number_model._MIN_FREEDOM", 0.0),
    "Numbers: the third round": (_NUMBERS, "entries.numbers._ROUNDS", 2),
}


def _on_classes(task: Task, gives_groups: bool) -> float:
    x, given, truth, groups = task
    flags = np.isin(np.arange(len(x)), find_noisy_labels(x, given, groups=groups if gives_groups else None).indices)
    wrong = (given != truth) & (given >= 0)
    if wrong.any():
        return 100 * f1(flags, wrong)
    return 100 - 100 * np.mean([flags[given == one].mean() for one in np.unique(given[given >= 0])])


def _on_other_kind(data: Any) -> float:
    _, score, flagged = label_kinds.measured(data, label_kinds.ours(data))
    return score if data.wrong.any() else 100 - flagged


def _cut(name: str, task: Task) -> Task:
    rows = slice(None) if re.search("copies|winding|tail|ISOLET|Rare|100 labels", name) else slice(_MAX_ROWS)
    return Task(*(None if values is None else values[rows] for values in task))


def _remembering(function: Callable[..., Any]) -> Callable[..., Any]:
    """No rule here changes how features are placed or searched, so that is done once for each input."""
    results: dict[tuple[Any, ...], Any] = {}

    def remembered(*arguments: Any) -> Any:
        key = tuple((one.shape, float(one.sum())) if torch.is_tensor(one) else one for one in arguments)
        if key not in results:
            results[key] = function(*arguments)
        return results[key]

    return remembered


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--seeds", nargs="+", type=int, default=[0])
    options.add_argument("--only", default="", help="try the rules whose name matches this pattern")
    args = options.parse_args()
    warnings.simplefilter("ignore", LVOWarning)
    rules = {name: rule for name, rule in RULES.items() if re.search(args.only, name)}
    needed = "|".join({f"({pattern})" for pattern, _, _ in rules.values()})
    makers = detection_tasks(args.data_dir, args.cache_dir) | blind_spot_tasks(args.data_dir) | held_out_tasks()
    makers |= table_tasks(args.data_dir) | hard_cases()
    runs = {
        name: [partial(_on_classes, _cut(name, make(seed)), "known" in name) for seed in args.seeds]
        for name, make in makers.items()
        if re.search(needed, name)
    } | {
        f"Kind: {name}": [partial(_on_other_kind, make(args.data_dir, args.cache_dir, seed)) for seed in args.seeds]
        for name, make in SETS.items()
        if re.search(needed, f"Kind: {name}")
    }

    def measured(names: list[str]) -> np.ndarray:
        return np.array([np.mean([run() for run in runs[name]]) for name in names])

    rows, with_all = [], {}
    neighborhood = import_module("lightning_lvo.filtering.graph.neighborhood")
    with ExitStack() as stack:
        for name in ("choose_space", "place", "find_neighbors"):
            stack.enter_context(mock.patch.object(neighborhood, name, _remembering(getattr(neighborhood, name))))
        for rule, (pattern, target, replacement) in rules.items():
            names = [name for name in runs if re.search(pattern, name)]
            if pattern not in with_all:
                with_all[pattern] = measured(names)
            with mock.patch(f"lightning_lvo.filtering.{target}", replacement):
                gains = with_all[pattern] - measured(names)
            ends = [f"{gains[at]:+.1f} ({names[at]})" for at in (gains.argmax(), gains.argmin())]
            rows.append([rule, len(names), f"{gains.mean():+.2f}", *ends])
            print(*rows[-1], sep=" | ", flush=True)
    print("\n" + markdown(["Rule", "Tasks", "Mean gain", "Largest gain", "Largest loss"], rows))


if __name__ == "__main__":
    main()
