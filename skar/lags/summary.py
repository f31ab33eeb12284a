"""What `summary()` says of a `LagRegressor`."""

from contextlib import suppress

import numpy as np
from sklearn.linear_model import LinearRegression

from skar.arrays import Array, full_nan
from skar.base.summary import Row, Summary, describe_ljung_box, summary_row
from skar.diagnostics.hypothesis_tests import ljung_box
from skar.lags.fitted import FittedLags


def summarise_lags(fitted: FittedLags, names: list[str]) -> Summary:
    """The summary of a fitted model, whose estimator has features of these names."""
    estimates = fitted.estimates
    title = f"{type(estimates.estimator).__name__} on {len(names)} features"
    if estimates.terms.diff:
        title += f" with diff={estimates.terms.diff}"
    rows, heading, meaning = _feature_rows(fitted, names)
    residuals = fitted.residuals
    notes = [meaning, _sizes(fitted, residuals), fitted.describe_input()]
    if estimates.features is not None:
        for j, category in (estimates.features.categories | estimates.features.calendar).items():
            form = "as a category"
            if category.coding != "codes":
                form = f"as indicators, whose effects count from {category.levels[0]!r}"
            notes.append(f"The estimator gets {estimates.features.names[j]!r} {form}.")
    with suppress(ValueError):  # the residuals may be too few, or constant
        lags = max(10, len(estimates.terms.lags) + 5)
        test = ljung_box(residuals, lags, n_params=len(estimates.terms.lags))
        notes.append(describe_ljung_box(test, lags))
    title += f", {fitted.known.n_fitted} rows"
    return Summary(title, rows, (*notes, *estimates.notes), heading)


def _feature_rows(fitted: FittedLags, names: list[str]) -> tuple[tuple[Row, ...], str, str]:
    """A row for each feature, and the heading and the meaning of its number."""
    estimator = fitted.estimates.estimator
    coef = np.ravel(getattr(estimator, "coef_", ()))
    importances = np.ravel(getattr(estimator, "feature_importances_", ()))
    se = full_nan(len(names) + 1)
    heading = "estimate"
    if len(coef) == len(names):
        names = [*names, "intercept"]
        values = np.append(coef, getattr(estimator, "intercept_", 0))
        meaning = "The estimates are the estimator's coefficients."
        if fitted.estimates.regressor_scales is not None:
            meaning += " They are those of the pool, whose series are scaled."
        elif type(estimator) is LinearRegression and not estimator.positive:
            se = _least_squares_se(fitted)
    elif len(importances) == len(names):
        ranked = np.argsort(-importances, kind="stable")
        names = [names[i] for i in ranked]
        values = importances[ranked] / max(importances.sum(), 1e-300)
        heading = "importance"
        meaning = "Each importance is the feature's share of the estimator's feature_importances_."
    else:
        values = full_nan(len(names))
        meaning = (
            "The estimator has no coefficients or importances to show for its features. "
            "scikit-learn's permutation_importance measures what each column of X adds."
        )
    return tuple(map(summary_row, names, values, se)), heading, meaning


def _least_squares_se(fitted: FittedLags) -> Array:
    """The standard errors of the coefficients and the intercept; NaN if they are collinear."""
    estimator = fitted.estimates.estimator
    table, target, _ = fitted.training_rows()
    inputs = fitted.estimates.inputs(table)
    residuals = target - estimator.predict(inputs)
    design = np.asarray(inputs, np.float64)
    se = full_nan(design.shape[1] + 1)
    if estimator.fit_intercept:
        design = np.column_stack([design, np.ones(len(design))])
    n, k = design.shape
    lengths = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    _, singular, right = np.linalg.svd(design / lengths, full_matrices=False)
    if n > k and singular[-1] > 1e-9:
        sigma = np.sqrt(residuals @ residuals / (n - k))
        se[:k] = sigma * np.linalg.norm(right.T / singular, axis=1) / lengths
    return se


def _sizes(fitted: FittedLags, residuals: Array) -> str:
    known = residuals[~np.isnan(residuals)]
    if len(known) == 0:
        return "The series is too short for any residual."
    text = f"Root mean squared one-step error: {np.sqrt(np.mean(known**2)):.5g} on the known rows"
    with suppress(ValueError):  # the rows may be too few to hold any out
        held_out = fitted.held_out_errors()
        text += f", and {held_out.root_mean_square:.5g} on rows that were held out"
        if power := held_out.size.power:
            text += f". They grow with the prediction, as its power {power:.1f}"
    return f"{text}."
