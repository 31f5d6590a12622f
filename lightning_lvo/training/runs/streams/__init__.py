"""Runs on a stream. Batches are read one window ahead in the training process, judged, and then served cleaned.

That is after the loader's workers, so it serves any loader, and never changes the number or the size of its batches.
It may import every other part of ``training`` but the callback.
"""
