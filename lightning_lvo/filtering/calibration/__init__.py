"""What reviewed rows teach about the others. It needs only NumPy and no embedding, so it also runs on a log.

``draw.py`` picks the rows to check, ``scores.py`` fits new scores to the decisions with the model of ``regression.py``,
and ``count.py`` says how many wrong labels are left. ``learning.py`` puts these together.
"""
