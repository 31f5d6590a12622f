"""The ``scan`` command: from a folder of pictures or a table to a log, with no training."""
