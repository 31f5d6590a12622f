"""Runs on splits of one dataset, as in cross-validation: finding their logs, and pooling those into one."""
