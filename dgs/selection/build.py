"""The earlier home of these functions."""

from dgs.selection.constraints import check_constraints
from dgs.selection.spectral.problem import build_problem

__all__ = ["build_problem", "check_constraints"]
