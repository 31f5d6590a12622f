"""The ``apply`` command, which writes the fixed dataset."""
