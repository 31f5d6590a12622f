"""Everything that meets Lightning. A trainer and its data come in; the current labels and a run log go out.

It may import ``filtering`` and ``records``, but not ``review``.
"""

from lightning_lvo import _compat

_compat.register_old_modules()
