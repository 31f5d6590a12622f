"""Private. Arrays in, a LabelReport out; knows nothing of Lightning or of files."""
