"""How the time and the memory of a scan of boxes grow with the pictures.

The pictures are Aquarium's, repeated with other brightness. The stand-in encoder has DINOv2-small's width, patches of
28 pixels and no layer, so that the scan's own work is what is measured.

python benchmarks/objects_scaling.py --data-dir DATA
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from PIL import ImageEnhance
from transformers import BitImageProcessor, Dinov2Config, Dinov2Model

import objects_data as sets
from tables import markdown


def write_coco(folder: Path, data: sets.Pictures, count: int) -> None:
    folder.mkdir()
    images, annotations = [], []
    for row in range(count):
        turn, own = divmod(row, len(data.pictures))
        picture, target = data.pictures[own], data.labels[own]
        ImageEnhance.Brightness(picture).enhance(1 - turn / 50).save(folder / f"{row}.jpg")
        images.append({"id": row, "file_name": f"{row}.jpg", "width": picture.width, "height": picture.height})
        for (left, top, right, bottom), code in zip(target["boxes"].tolist(), target["labels"].tolist(), strict=True):
            box = [left, top, right - left, bottom - top]
            annotations.append({"id": len(annotations), "image_id": row, "category_id": code, "bbox": box})
    categories = [{"id": code, "name": name} for code, name in enumerate(data.names)]
    (folder / "coco.json").write_text(
        json.dumps({"images": images, "annotations": annotations, "categories": categories})
    )


def scan(home: Path, count: int) -> tuple[float, float, float]:
    """Return the seconds by the clock and on the processor, and the peak gigabytes, of a scan with an empty cache."""
    command = [sys.executable, "-m", "lightning_lvo", "scan", str(count), "--encoder", "encoder", "-o", f"log{count}"]
    started = time.perf_counter()
    environment = os.environ | {"LIGHTNING_LVO_CACHE": str(home / f"cache{count}")}
    process = subprocess.Popen(command, cwd=home, env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"The scan of {count} pictures failed.")
    return time.perf_counter() - started, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", type=Path, required=True)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1000, 10_000])
    arguments = parser.parse_args()
    data, rows = sets.boxes("det_aquarium", arguments.data_dir), []
    with tempfile.TemporaryDirectory() as scratch:
        home = Path(scratch)
        config = Dinov2Config(hidden_size=384, num_attention_heads=6, num_hidden_layers=0, patch_size=28)
        Dinov2Model(config).save_pretrained(home / "encoder")
        BitImageProcessor().save_pretrained(home / "encoder")
        for count in arguments.sizes:
            write_coco(home / str(count), data, count)
            rows.append([f"{count:,}", *(f"{figure:.1f}" for figure in scan(home, count))])
    print(markdown(["Pictures", "Seconds", "Processor seconds", "Peak memory, GB"], rows))


if __name__ == "__main__":
    main()
