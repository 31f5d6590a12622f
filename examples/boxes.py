"""Finds a wrong class, a missing box and a box around nothing, among pictures of colored squares.

python examples/boxes.py

The feature maps here are the pictures' own colors. With real pictures, take them from a pretrained network, or run
`lightning-lvo scan` on your COCO, YOLO or Pascal VOC files.
"""

import numpy as np
import torch

from lightning_lvo import find_noisy_labels

NAMES = np.array(["red", "green", "blue"])


def draw(rng: np.random.Generator) -> tuple[torch.Tensor, dict]:
    """Return a picture with three squares, and its target."""
    picture = rng.normal(0, 0.05, (3, 48, 64))
    starts = np.array([[4, 4], [36, 4], [4, 28]]) + 4 * rng.integers([3, 2], size=(3, 2))
    colors = rng.permutation(3)
    for (left, top), color in zip(starts, colors, strict=True):
        picture[color, top : top + 12, left : left + 12] += 0.5
    return torch.tensor(picture), {"boxes": np.hstack([starts, starts + 12]), "labels": NAMES[colors], "size": (48, 64)}


def main() -> None:
    rng = np.random.default_rng(0)
    pictures, targets = zip(*(draw(rng) for _ in range(60)), strict=True)
    targets[0]["labels"][0] = targets[0]["labels"][1]
    targets[1].update(boxes=targets[1]["boxes"][1:], labels=targets[1]["labels"][1:])
    targets[2].update(boxes=[*targets[2]["boxes"], [44, 32, 56, 44]], labels=[*targets[2]["labels"], "red"])

    feature_maps = torch.nn.functional.avg_pool2d(torch.stack(pictures), 4)
    report = find_noisy_labels(feature_maps, targets)
    for row, target in zip(report.indices, report.suggested, strict=True):
        print(f"Picture {row}, score {report.scores[row]:.2f}, should have:")
        for name, box in zip(target["labels"], target["boxes"], strict=True):
            print(f"  {name} at {box.round().tolist()}")


if __name__ == "__main__":
    main()
