"""The noise models of labels with several entries: tags, numbers and tokens.

Each predicts an entry from all the other rows, fits how given values stray from that, and applies Bayes' rule.
"""
