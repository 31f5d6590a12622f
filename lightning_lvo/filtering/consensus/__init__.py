"""The consensus of several annotators. It is Dawid and Skene's model, with a leave-one-out prediction as the prior."""
