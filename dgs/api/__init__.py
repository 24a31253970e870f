"""The Python calls, their options and results, and the memory plan."""
