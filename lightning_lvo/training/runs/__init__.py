"""One call of ``fit``: wrapping the data, running the passes and the audits, and what the callback keeps of them.

It may import every other part of ``training`` but the callback.
"""
