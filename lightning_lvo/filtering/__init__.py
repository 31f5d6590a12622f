"""The filter. Features and labels come in as arrays, and a LabelReport goes out.

``pipeline.py`` is the method from top to bottom. This package knows nothing of Lightning or of files, and of the other
packages it imports only ``tasks``.
"""
