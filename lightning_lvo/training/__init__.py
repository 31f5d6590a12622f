"""Everything that meets Lightning. A trainer and its data come in; the labels in force and a run log go out.

It may import ``filtering`` and ``records``, but not ``review``.
"""
