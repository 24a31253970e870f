"""Which nodes to label."""
