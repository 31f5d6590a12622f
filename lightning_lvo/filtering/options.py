"""The filter's options, checked once."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any


def require(holds: bool, name: str, expected: str, value: object) -> None:
    """Raise a ValueError unless the condition ``holds``: the option ``name`` must be ``expected``, not ``value``."""
    if not holds:
        raise ValueError(f"`{name}` must be {expected}, but got {value!r}.")


def require_choice(name: str, value: object, *choices: str) -> None:
    """Raise a ValueError unless the ``value`` of the option ``name`` is one of ``choices``."""
    require(isinstance(value, str) and value in choices, name, "one of " + ", ".join(map(repr, choices)), value)


def is_count(value: Any, least: int) -> bool:
    """Return whether ``value`` is an integer of at least ``least``."""
    return not isinstance(value, bool) and isinstance(value, Integral) and int(value) >= least


def is_number(value: Any) -> bool:
    """Return whether ``value`` is a finite real number."""
    return not isinstance(value, bool) and isinstance(value, Real) and math.isfinite(value)


@dataclass(frozen=True)
class Options:
    """The options of :func:`lightning_lvo.find_noisy_labels`, which explains each of them."""

    budget: int | float | None = None
    threshold: float | None = None
    n_neighbors: int = 15
    alpha: float = 0.9
    metric: str = "auto"
    sigma: float | None = None
    backend: str = "auto"
    search: str = "auto"
    noise_rate: float | None = None

    def __post_init__(self) -> None:
        budget, threshold, sigma = self.budget, self.threshold, self.sigma
        if budget is not None:
            valid = is_count(budget, 0) or (is_number(budget) and 0 <= budget < 1)
            require(valid, "budget", "an integer count of labels, or a float share in [0, 1)", budget)
        if threshold is not None:
            require(is_number(threshold) and 0 < threshold <= 1, "threshold", "a number in (0, 1]", threshold)
        if self.noise_rate is not None:
            is_share = is_number(self.noise_rate) and 0 <= self.noise_rate < 1
            require(is_share, "noise_rate", "a share in [0, 1), such as 0.2 for 20%", self.noise_rate)
            require(self.uses_noise_model, "noise_rate", "None when `budget` or `threshold` is given", self.noise_rate)
        if sigma is not None:
            require(is_number(sigma) and sigma > 0, "sigma", "a positive number or None", sigma)
        require(is_count(self.n_neighbors, 1), "n_neighbors", "an integer of at least 1", self.n_neighbors)
        require(is_number(self.alpha) and 0 < self.alpha < 1, "alpha", "a number in (0, 1)", self.alpha)
        require_choice("metric", self.metric, "auto", "cosine", "euclidean")
        require_choice("backend", self.backend, "auto", "faiss-gpu", "faiss-cpu", "torch")
        require_choice("search", self.search, "auto", "exact", "ivf")
        for name, value in vars(self).items():  # NumPy scalars would not survive JSON or a checkpoint.
            if is_number(value):
                object.__setattr__(self, name, int(value) if is_count(value, 0) else float(value))

    @property
    def uses_noise_model(self) -> bool:
        """With neither ``budget`` nor ``threshold``, the noise model decides instead of Algorithm 1."""
        return self.budget is None and self.threshold is None

    def require_room_for_groups(self) -> None:
        """Refuse ``groups`` if Algorithm 1 is to run."""
        self.require_noise_model("`groups`", "leaves out one label at a time")

    def require_noise_model(self, argument: str, reason: str = "is for one class for each sample") -> None:
        """Refuse the user's ``argument`` if Algorithm 1 is to run. ``reason`` ends the sentence "Algorithm 1 ..."."""
        if not self.uses_noise_model:
            raise ValueError(
                f"{argument} cannot go with `budget` or `threshold`: Algorithm 1 {reason}. To set the number of flags, "
                "use `noise_rate`."
            )

    def most_removals(self, n_labels: int) -> int:
        """Return how many of ``n_labels`` labels the budget allows Algorithm 1 to remove."""
        if self.budget is None:
            return n_labels
        return self.budget if isinstance(self.budget, int) else round(self.budget * n_labels)
