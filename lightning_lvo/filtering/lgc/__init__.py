"""The paper's method: label propagation (LGC), and the filter that removes labels one by one (LGC_LVOf).

``leave_one_out.py`` is Algorithm 1, and ``batches.py`` is its form for many labels. Of its sibling packages it imports
``graph`` and ``runtime``.
"""
