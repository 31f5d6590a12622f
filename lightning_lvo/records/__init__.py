"""The files that users keep. Run logs, corrections and label files come in and go out, as NumPy arrays.

Of the other packages it imports only ``tasks``. It does not import torch, so that the command line starts at once.
"""
