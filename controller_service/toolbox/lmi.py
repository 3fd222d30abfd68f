"""Solving linear matrix inequalities. Only synthesis may import this module."""

import warnings
from collections.abc import Sequence
from typing import Any

import cvxpy as cp

from reactor_core.errors import CheckFailedError

Expression = Any
"""A cvxpy expression or a numpy array."""


def sym(matrix: Expression) -> Expression:
    return (matrix + matrix.T) / 2


def block(rows: Sequence[Sequence[Expression]]) -> Expression:
    """A block matrix, symmetrized so that the solver sees the inequality as it was meant."""
    return sym(cp.bmat(rows))


def minimize(objective: Expression, constraints: Sequence[Any], what: str, remedy: str) -> None:
    """Solve in place. Anything short of a clean optimum counts as infeasible.

    Even a clean optimum proves nothing: callers recheck it by eigenvalues.
    """
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve(solver=cp.CLARABEL)
        status = problem.status
    except cp.SolverError:
        status = "a numerical failure"
    if status != cp.OPTIMAL:
        raise CheckFailedError(
            f"the LMIs of {what} are infeasible (the solver reports {status}); {remedy}"
        )
