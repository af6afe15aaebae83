"""scikit-learn's linear estimators, trained by cocoa-ps. See docs/switching.md."""

try:
    from sklearn.utils.validation import validate_data as _  # noqa: F401
except ImportError as error:
    remedy = "install the `sklearn` extra, or `pip install --upgrade scikit-learn`"
    raise ImportError(f"ps.sklearn needs scikit-learn 1.7 or later; {remedy}") from error

from ._classifiers import LinearSVC, LogisticRegression
from ._elastic_net_cv import ElasticNetCV, LassoCV
from ._logistic_cv import LogisticRegressionCV
from ._other_losses import PoissonRegressor, QuantileRegressor
from ._regressors import ElasticNet, Lasso, LinearSVR, Ridge
from ._ridge_cv import RidgeCV

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "Lasso",
    "LassoCV",
    "LinearSVC",
    "LinearSVR",
    "LogisticRegression",
    "LogisticRegressionCV",
    "PoissonRegressor",
    "QuantileRegressor",
    "Ridge",
    "RidgeCV",
]

# A pickle names its class, and must outlive the names of private modules.
for _name in __all__:
    globals()[_name].__module__ = __name__
