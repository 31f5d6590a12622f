"""The model of boxes and masks.

Each object is a sample with a class, and its picture is its group. The noise model of classes judges those. A small
head on the patches then proposes the objects that were never marked.
"""
