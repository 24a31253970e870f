"""Algebraic multigrid: coarsening, transfer operators and the V-cycle."""
