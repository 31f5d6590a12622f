"""Runs the user's code during a pass, and undoes whatever that code changed."""
