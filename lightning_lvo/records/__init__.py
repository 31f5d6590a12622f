"""The files that users keep. Run logs, corrections and label files come in and go out, as NumPy arrays.

It imports no other part of lightning_lvo, and not torch, so that the command line starts at once.
"""
