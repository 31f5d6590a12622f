"""One call of ``fit``: wrapping the data, running the passes and the audits, and recording them.

``run.py`` is the interface, which ``dataset_run.py`` and ``streams/run.py`` implement. The package may import every
other part of ``training`` but the callback.
"""
