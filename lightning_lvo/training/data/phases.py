"""What a dataset is being used for. In evaluation, row i must be sample i."""

#: What the callback tells its dataset. After a fit, the first replacement that is served moves it on to WARNED.
UNUSED, FITTING, EVALUATING, FITTED, WARNED = range(5)
