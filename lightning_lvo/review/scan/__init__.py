"""The ``scan`` command finds the wrong labels in a folder of pictures or in a table, with no training."""
