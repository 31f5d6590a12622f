"""The ``scan`` command finds the wrong labels in a folder or a table, with no training.

A reader turns the input into ``ScanData``: vectors, labels, and what the page shows. ``command`` lists the readers.
"""
