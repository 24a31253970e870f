"""The signal on every node, from readings at a few."""
