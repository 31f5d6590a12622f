"""Detection where a third of the tags are unknown, beside the same tags with all of them known.

Both runs are measured on the known tags alone. Tags are hidden at random, or by source: each half of the rows, split
along the features' first principal axis, lacks another third of the tags.
"""

from itertools import product

import numpy as np
from sklearn.decomposition import PCA
from sklearn.metrics import average_precision_score

from label_kinds_data import Labeled, tags
from lightning_lvo import find_noisy_labels
from sources import parser
from tables import markdown

UNKNOWN = 1 / 3


def hidden_tags(data: Labeled, how: str, seed: int) -> np.ndarray:
    """Return a mask of the tags to hide, in the shape of the labels."""
    rng = np.random.default_rng([seed, 1])
    if how == "random":
        return rng.random(data.given.shape) < UNKNOWN
    axis = PCA(1, random_state=0).fit_transform(data.x)
    return (axis > np.median(axis)) == rng.permutation(data.given.shape[1]) % round(1 / UNKNOWN)


def measured(data: Labeled, labels: np.ndarray, is_known: np.ndarray) -> list[float]:
    """Return the average precision on the known tags, that on their rows, and the share of rows flagged."""
    report = find_noisy_labels(data.x, labels, task="multilabel")
    is_wrong, scores = (data.given != data.truth) & is_known, report.label_scores * is_known
    if not is_wrong.any():
        return [np.nan, np.nan, len(report.indices) / len(labels)]
    by_row = average_precision_score(is_wrong.any(1), 1 - (1 - scores).prod(1))
    return [average_precision_score(is_wrong[is_known], scores[is_known]), by_row, len(report.indices) / len(labels)]


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--sets", nargs="+", default=["scene"], choices=["scene", "bibtex", "digits"])
    options.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    args = options.parse_args()
    rows = []
    for source, noise, how in product(args.sets, ("flip", "swap", "y"), ("random", "source")):
        runs = []
        for seed in args.seeds:
            data = tags(source, noise, args.data_dir, args.cache_dir, seed)
            is_known = ~hidden_tags(data, how, seed)
            runs.append(
                [measured(data, labels, is_known) for labels in (np.where(is_known, data.given, -1), data.given)]
            )
        cells = [f"{part:.3f} / {whole:.3f}" if part == part else "" for part, whole in np.mean(runs, 0).T]
        rows.append([source, "none" if noise == "y" else noise, how, *cells])
    print(markdown(["Set", "Noise", "Hidden", "Average precision, tags", "Average precision, rows", "Flagged"], rows))


if __name__ == "__main__":
    main()
