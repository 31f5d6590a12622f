import pytest

from lightning_lvo import LVOCallback, LVODataset
from toy_training import NAMES, fit, tensors


@pytest.fixture
def run():
    """A finished run under logs/lvo, whose names, paths and previews would do harm if they were not text."""
    data = tensors()
    data.paths = [f"@images/<img src=x>{row}.png" for row in range(len(data))]
    callback = LVOCallback(preview=lambda row: f"</script><b>sample {row}", verbose=False)
    fit(LVODataset(data, class_names=NAMES), callback, default_root_dir="logs")
    return callback
