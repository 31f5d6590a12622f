"""Find and remove wrong labels while a PyTorch Lightning model trains."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lightning_lvo.exceptions import LVOWarning

if TYPE_CHECKING:
    from lightning_lvo.filtering.api import find_noisy_labels, propagate_labels
    from lightning_lvo.filtering.consensus.api import find_consensus
    from lightning_lvo.filtering.consensus.report import ConsensusReport
    from lightning_lvo.filtering.report import LabelReport
    from lightning_lvo.training.callback import LVOCallback
    from lightning_lvo.training.dataset import LVODataset

__version__ = "0.3.0"
__all__ = [
    "ConsensusReport",
    "LVOCallback",
    "LVODataset",
    "LVOWarning",
    "LabelReport",
    "find_consensus",
    "find_noisy_labels",
    "propagate_labels",
]

# Loaded on first use, so that the command line starts without importing torch.
_MODULES = {
    "ConsensusReport": "filtering.consensus.report",
    "find_consensus": "filtering.consensus.api",
    "LVOCallback": "training.callback",
    "LVODataset": "training.dataset",
    "LabelReport": "filtering.report",
    "find_noisy_labels": "filtering.api",
    "propagate_labels": "filtering.api",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
