"""Classes on a graph: scores from the sparse model, and their calibration."""
