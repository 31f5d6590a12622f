"""What the network's own logits say of each given label."""

import numpy as np
import torch
from torch import Tensor


def logit_columns(logits: Tensor | None, classes: np.ndarray, codes: np.ndarray) -> Tensor:
    """(b, 2) the margin against each label and its probability; NaN where the logits do not tell.

    A label's logit is the one that its value names or, with one logit for each class, its place among the classes.
    """
    unknown = torch.full((len(codes), 2), torch.nan, dtype=torch.float32, device="cpu")
    if logits is None or len(logits) != len(codes):
        return unknown
    if logits.shape[1] == 1:
        logits = torch.cat([torch.zeros_like(logits), logits], 1)
    if classes.dtype.kind in "iub" and classes[0] >= 0 and classes[-1] < logits.shape[1]:
        columns = classes[codes].astype(np.int64)
    elif len(classes) == logits.shape[1]:
        columns = codes.clip(min=0)
    else:
        return unknown
    logits = logits.cpu()
    own = torch.from_numpy(columns)[:, None]
    margins = logits.scatter(1, own, -torch.inf).amax(1, keepdim=True) - logits.gather(1, own)
    return torch.cat([margins, logits.softmax(1).gather(1, own)], 1)
