"""The filter. Features and labels come in as arrays, and a LabelReport goes out.

``detection.py`` picks the model for a task, and ``pipeline.py`` is the method for classes from top to bottom. This
package knows nothing of Lightning. It imports ``tasks``, and ``api.py`` asks ``records`` to open a path.
"""
