"""The ``review`` command serves the page, and saves each decision in the log's folder.

``command.py`` starts the server, ``guards.py`` checks every request, ``app.py`` has the routes, ``session.py`` holds
what all the open tabs share, and ``decisions.py`` writes the file.
"""
