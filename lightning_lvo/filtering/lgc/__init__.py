"""The paper. Neighbor lists and labels come in; the graph, propagated labels and LGC_LVOf's removals go out.

``leave_one_out.py`` is Algorithm 1, and ``batches.py`` its form for many labels. It may import ``search`` and the
helpers at the top of ``filtering``, but not ``noise``.
"""
