"""The commands: a thin layer on the Python calls."""
