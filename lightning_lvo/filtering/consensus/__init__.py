"""Several annotators: Dawid and Skene's model, with the leave-one-out prediction as each row's prior."""
