"""Ridge regression's leave-one-out errors, for every alpha from one factorisation.

The fitted values are Hy for a matrix H, and leaving row i out divides its residual by 1 - H_ii.
"""

from __future__ import annotations

import numpy as np

from ..base.arrays import Floats
from .moments import Centred

# Past this ratio of eigenvalues, a product of X with itself has lost too many digits.
_MAX_CONDITION = 1e10


def leave_one_out(rows: Centred, alphas: Floats, has_intercept: bool) -> Floats:
    """y less its prediction from the other rows, shape (rows, targets, alphas).

    Every weight must be above 0.
    """
    count, width = rows.X.shape
    errors = (_of_tall if count > width + 1 else _of_wide)(rows, alphas, has_intercept)
    return _by_singular_values(rows, alphas, has_intercept) if errors is None else errors


def _is_accurate(eigenvalues: Floats, alphas: Floats) -> bool:
    return bool(eigenvalues[-1] <= _MAX_CONDITION * (eigenvalues[0] + alphas.min()))


def _of_tall(rows: Centred, alphas: Floats, has_intercept: bool) -> Floats | None:
    eigenvalues, axes = np.linalg.eigh(rows.gram())
    if not _is_accurate(eigenvalues, alphas):
        return None
    inverses = 1 / np.add.outer(eigenvalues, alphas)
    coefs = ((axes.T @ rows.pull(rows.y))[:, :, None] * inverses[:, None]).reshape(len(axes), -1)
    errors = np.empty((*rows.y.shape, len(alphas)))
    for part, block in rows.blocks():
        turned = block @ axes
        leverages = rows.weights[part, None] * (turned**2 @ inverses + has_intercept / rows.total)
        fitted = (turned @ coefs).reshape(errors[part].shape)
        errors[part] = (rows.y[part, :, None] - fitted) / (1 - leverages[:, None])
    return errors


def _of_wide(rows: Centred, alphas: Floats, has_intercept: bool) -> Floats | None:
    roots = np.sqrt(rows.weights)
    kernel = roots[:, None] * rows.kernel() * roots
    if has_intercept:  # Its direction gets the one negative eigenvalue, and so comes first.
        kernel -= (kernel.diagonal().max() or 1.0) / rows.total * np.outer(roots, roots)
    eigenvalues, basis = (part[..., int(has_intercept) :] for part in np.linalg.eigh(kernel))
    if not _is_accurate(eigenvalues, alphas):
        return None
    return _from_basis(rows, basis, 1 / np.add.outer(eigenvalues, alphas), 0.0, 0.0)


def _by_singular_values(rows: Centred, alphas: Floats, has_intercept: bool) -> Floats:
    """Slower, and dense, but accurate for columns of very different sizes."""
    roots = np.sqrt(rows.weights)[:, None]
    X, unit = roots * np.vstack([block for _, block in rows.blocks()]), roots / rows.total**0.5
    # This reflection turns the intercept's direction into the first row, which is then left out.
    mirror = has_intercept * (unit + np.eye(len(X), 1)) / np.sqrt(1 + unit[0])
    X -= mirror @ (mirror.T @ X)
    basis, values, _ = np.linalg.svd(X[int(has_intercept) :], full_matrices=False)
    is_complete = len(basis) == len(values)
    basis = np.pad(basis, [(int(has_intercept), 0), (0, 0)])
    basis -= mirror @ (mirror.T @ basis)
    kept = alphas / np.add.outer(values**2, alphas)
    if is_complete:
        return _from_basis(rows, basis, kept, 0.0, 0.0)
    return _from_basis(rows, basis, kept - 1, rows.y[:, :, None], 1 - has_intercept * unit**2)


def _from_basis(
    rows: Centred, basis: Floats, factors: Floats, residuals: Floats | float, rest: Floats | float
) -> Floats:
    """I - H is a multiple of basis diag(factors) basis', plus a part that needs no basis.

    That part gives `residuals`, and its diagonal is `rest`.
    """
    roots = np.sqrt(rows.weights)[:, None]
    along = (basis.T @ (roots * rows.y))[:, :, None] * factors[:, None]
    residuals = residuals + np.tensordot(basis, along, 1) / roots[:, None]
    return np.asarray(residuals / (rest + basis**2 @ factors)[:, None])
