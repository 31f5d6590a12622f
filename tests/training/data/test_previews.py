import base64
import io
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from PIL import Image

from lightning_lvo import LVOCallback
from lightning_lvo.records.previews import as_preview
from lightning_lvo.records.reader import RunLog
from lightning_lvo.training.data.content import ContentReader, as_image
from lightning_lvo.training.data.previews import Previews
from toy_training import DATA, fit

PIXELS = torch.rand(3, 12, 12, generator=torch.Generator().manual_seed(0)) * torch.tensor([1, 0.8, 0.6])[:, None, None]
MEAN, STD = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]


def encode(value):
    return as_preview(value if isinstance(value, str) else as_image(value))


def decoded(preview):
    return Image.open(io.BytesIO(base64.b64decode(preview["picture"].partition(",")[2])))


@pytest.mark.parametrize(
    "picture",
    [PIXELS, PIXELS.bfloat16(), (PIXELS - MEAN) / STD, 2 * PIXELS - 1, (PIXELS.permute(1, 2, 0) * 255).byte().numpy()],
)
def test_normalization_is_undone(picture):
    np.testing.assert_allclose(np.asarray(decoded(encode(picture))), PIXELS.permute(1, 2, 0) * 255, atol=2)


def test_large_pictures_and_long_texts_are_cut_down():
    assert decoded(encode(Image.new("RGBA", (800, 400)))).size == (96, 48)
    assert len(encode("word " * 1000)["text"]) == 2000


@pytest.mark.parametrize("most", [2, np.int64(2)])
def test_only_the_worst_samples_their_neighbors_and_the_first_to_review_get_a_preview(most):
    callback = LVOCallback(preview=lambda row: f"row {row}", max_previews=most)
    fit(callback=callback)
    log = RunLog(Path("lvo"))
    previews, found = log.previews(), log.record(log.entry(1))
    rows = [*found.indices[:2], *found.neighbors[:2].ravel(), *callback.report.to_review(2)]
    assert previews == {row: {"text": f"row {row}"} for row in rows}
    assert (DATA.given[found.neighbors] == DATA.truth[found.indices, None]).all()


def rows_made_for(flagged_by_pass):
    """The rows that a preview is made for, when each pass lists one row."""
    made, none = [], np.empty((0, 3), dtype=int)
    fetcher = Mock(**{"labels.samples.corrected": np.zeros(100, dtype=int)})
    previews = Previews(ContentReader(fetcher, lambda row: made.append(row) or f"row {row}", None), 1)
    for row in flagged_by_pass:
        found = Mock(indices=np.array([row]), neighbors=none, outliers=none[:, 0], leaks=none, priority=none[:, 0])
        found.largest_groups.return_value = []
        found.unflagged_examples.return_value = none[:, 0]
        assert previews.update(found, lambda count: none[:, 0]) == {row: {"text": f"row {row}"}}
    return made


def test_a_row_that_returns_to_the_list_keeps_its_preview():
    assert rows_made_for([3, 5, 3, 5]) == [3, 5]


def test_previews_long_out_of_the_list_are_dropped():
    assert rows_made_for([*range(100), 0]) == [*range(100), 0]
