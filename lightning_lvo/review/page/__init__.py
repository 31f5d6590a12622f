"""The review page. What it shows is collected here, and its front end is in ``static/``.

``report`` writes the page as one file, and ``server`` serves the same page live. A kind of label has one file in
``static/kinds/``, whose interface ``static/labels.js`` describes.
"""
