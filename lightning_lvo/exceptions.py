"""The package's warning class, and the errors that its own modules catch."""

import warnings


class LVOWarning(UserWarning):
    """The class of every warning that lightning-lvo gives.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", LVOWarning)
    """


def warn(message: str, stacklevel: int = 2) -> None:
    """Give an :class:`LVOWarning`. ``stacklevel`` counts from the caller, as in ``warnings.warn``."""
    warnings.warn(message, LVOWarning, stacklevel=stacklevel + 1)


class NotFiniteError(ValueError):
    """A feature is NaN or infinite."""
