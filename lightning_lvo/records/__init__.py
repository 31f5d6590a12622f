"""Private. The files that users keep: run logs, corrections and label tables. Imports no torch."""
