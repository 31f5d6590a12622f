"""The filter. Features and labels come in as arrays, and a LabelReport goes out.

``pipeline.py`` is the method from top to bottom. This package knows nothing of Lightning or of files, and imports no
other part of lightning_lvo.
"""
