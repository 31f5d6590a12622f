"""The review page. Its data is built here, and its front end is in ``static/``."""
