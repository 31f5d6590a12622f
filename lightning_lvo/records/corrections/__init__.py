"""People's decisions on labels, read from a file, a dict or Label Studio's export."""
