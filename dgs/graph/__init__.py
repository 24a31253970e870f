"""From an edge table to row blocks: ids, locality order and components."""
