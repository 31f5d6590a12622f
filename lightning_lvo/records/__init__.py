"""The files that users keep: run logs, corrections and tables. They are read into NumPy arrays and written from them.

This package imports only ``common`` and ``tasks``. It does not import torch, so that the command line starts at once.
"""
