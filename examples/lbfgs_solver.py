"""A local solver for CoCoA+ built on SciPy's L-BFGS-B, for the three hinge losses.

cocoa train DATA --nodes 4 --local-solver examples/lbfgs_solver.py:solve
"""

import numpy as np
from scipy.optimize import Bounds, minimize

import ps

# With b = y a, each conjugate is  stiffness b^2 / 2 - b  on 0 <= b <= limit.
STIFFNESS_AND_LIMIT = {"hinge": (0, 1), "smooth-hinge": (1, 1), "squared-hinge": (0.5, np.inf)}


def solve(problem: ps.LocalProblem) -> np.ndarray:
    X, y = problem.X, problem.y
    if problem.loss not in STIFFNESS_AND_LIMIT:
        raise ValueError(f"this solver covers {', '.join(STIFFNESS_AND_LIMIT)}")
    stiffness, limit = STIFFNESS_AND_LIMIT[problem.loss]

    def objective_and_gradient(b: np.ndarray) -> tuple[float, np.ndarray]:
        change = X.T @ (y * b - problem.alpha)
        scores = X @ (problem.w + problem.curvature * change)
        return problem.objective(y * b), stiffness * b - 1 + y * scores

    found = minimize(
        objective_and_gradient,
        y * problem.alpha,
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(0, limit),
        options={"maxiter": 10, "ftol": 0, "gtol": 0},
    )
    return y * found.x
