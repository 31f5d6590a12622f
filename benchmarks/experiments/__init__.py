"""The three experiments of the paper, which paper.py runs."""
