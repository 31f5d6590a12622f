"""The filter. Features and labels come in as arrays, and a LabelReport goes out.

``detection.py`` picks the model for a task. Every model returns the ``DetectionResult`` of ``result.py``, and
``report.py`` builds the public report from that. This package knows nothing of Lightning.
"""
