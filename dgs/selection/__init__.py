"""Which nodes to measure, and how far from the best choice they can be."""
