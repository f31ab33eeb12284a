"""A fitted model at a glance, as text and as HTML."""

import textwrap
from dataclasses import dataclass
from html import escape

import numpy as np

from skar.diagnostics.hypothesis_tests import adf, ljung_box
from skar.estimation.differencing import choose_diff
from skar.estimators.fitted import Fitted
from skar.estimators.forecast import normal_bounds
from skar.process.arrays import Array
from skar.process.dynamics import mean_of
from skar.process.linear import LinearProcess

_HEADER = ("", "estimate", "se", "95% lower", "95% upper")
_SHOWN_ROOTS = 6


@dataclass(frozen=True, repr=False)
class Summary:
    """The result of ``summary()``. It prints as text, and shows as a table in a notebook.

    Attributes
    ----------
    title : str
    rows : tuple
        For each parameter: its name, estimate, standard error and 95% bounds.
    notes : tuple of str
        The likelihood, the roots, the residual test and any warnings.

    Examples
    --------
    >>> from skar import ARRegressor, datasets
    >>> ARRegressor(2).fit(datasets.load_sunspots().data).summary().title
    'AR(2) by burg, 309 rows'
    """

    title: str
    rows: tuple[tuple[str, float, float, float, float], ...]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        cells = self._cells()
        width = max(len(row[0]) for row in cells)
        table = [row[0].ljust(width) + "".join(f" {cell:>11}" for cell in row[1:]) for row in cells]
        notes = [textwrap.fill(note, 88, subsequent_indent="  ") for note in self.notes]
        return "\n".join([self.title, *table, *notes])

    def __contains__(self, text: str) -> bool:
        return text in repr(self)

    def _repr_html_(self) -> str:
        rows = (
            "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
            for i, row in enumerate(self._cells())
            for tag in ["td" if i else "th"]
        )
        table = "".join(f"<tr>{row}</tr>" for row in rows)
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        return f"<div><table><caption>{escape(self.title)}</caption>{table}</table>{notes}</div>"

    def _cells(self) -> list[tuple[str, ...]]:
        return [_HEADER, *((row[0], *(f"{value:.5g}" for value in row[1:])) for row in self.rows)]


def summarise(fitted: Fitted, process: LinearProcess) -> Summary:
    """The summary of a fitted regressor whose differenced errors follow ``process``."""
    fit, found = fitted.fit, fitted.evidence
    aic, bic = found.criterion("aic"), found.criterion("bic")
    notes = [
        f"sigma2 {fit.dynamics.sigma2:.5g}, log-likelihood {found.log_likelihood:.2f}, "
        f"AIC {aic:.2f}, BIC {bic:.2f}",
        *_roots("AR", process.roots),
        *_roots("MA", process.ma_roots),
        _residual_test(fitted),
        *fit.notes,
    ]
    if _is_plainly_non_stationary(fitted, process):
        remedy = "diff=1 or diff='auto'" if fit.dynamics.diff == 0 else "a higher diff"
        notes.append(
            "Warning: the series looks non-stationary, and these figures assume otherwise. "
            f"Refit with {remedy}."
        )
    return Summary(_title(fitted), _parameters(fitted), tuple(notes))


def _title(fitted: Fitted) -> str:
    fit, model = fitted.fit, fitted.fit.dynamics
    p, q = len(model.ar), len(model.ma)
    name = (
        f"ARFIMA({p}, d, {q})"
        if fit.method == "whittle"
        else f"ARMA({p}, {q})"
        if q
        else f"AR({p})"
    )
    details = f" with diff={model.diff}" * bool(model.diff) + f" by {fit.method}"
    details += f", alpha={fit.alpha:g}" * bool(fit.alpha)
    return f"{name}{details}, {fitted.record.n_fitted} rows"


def _parameters(fitted: Fitted) -> tuple[tuple[str, float, float, float, float], ...]:
    fit, model, errors = fitted.fit, fitted.fit.dynamics, fitted.uncertainty
    lags = range(1, len(model.ar) + 1) if fit.lags is None else fit.lags
    rows = [(f"ar[{lag}]", model.ar[lag - 1], errors.ar[lag - 1]) for lag in lags]
    if fit.method == "whittle":
        rows.append(("d", model.fraction, errors.fraction))
    rows += [
        (f"ma[{i + 1}]", *pair) for i, pair in enumerate(zip(model.ma, errors.ma, strict=True))
    ]
    if fit.fit_intercept:
        mean = mean_of(model.ar, model.centre, model.constant)
        rows.append(("drift" if model.diff else "mean", mean, errors.mean))
    names = map(fitted.columns.label, fitted.columns.regressors)
    rows += zip(names, fit.exog_coef, np.sqrt(np.diagonal(errors.exog_covariance)), strict=True)
    return tuple(
        (name, float(value), float(se), float(low), float(high))
        for name, value, se in rows
        for low, high in [normal_bounds(value, se, 0.95)]
    )


def _roots(kind: str, roots: Array) -> list[str]:
    if len(roots) == 0:
        return []
    shown = [
        f"{abs(root):.3f}" + (f" (period {2 * np.pi / np.angle(root):.3g})" if root.imag else "")
        for root in roots[roots.imag >= 0]
    ]
    listed = ", ".join(shown[:_SHOWN_ROOTS]) + ", ..." * (len(shown) > _SHOWN_ROOTS)
    return [f"Moduli of the {kind} roots, which should exceed 1: {listed}"]


def _residual_test(fitted: Fitted) -> str:
    fit, residuals = fitted.fit, fitted.residuals
    n_params = len(fit.dynamics.ar if fit.lags is None else fit.lags) + len(fit.dynamics.ma)
    n_params += fit.fraction_is_estimated
    lags = max(10, n_params + 5)
    try:
        test = ljung_box(residuals, lags, n_params=n_params)
    except ValueError:
        return "Ljung-Box: the residuals are too few, or constant."
    finding = "autocorrelation remains" if test.pvalue < 0.05 else "consistent with white noise"
    return (
        f"Ljung-Box at {lags} lags: {test.statistic:.2f} on {test.df} df, p={test.pvalue:.3f}: "
        f"{finding}"
    )


def _is_plainly_non_stationary(fitted: Fitted, process: LinearProcess) -> bool:
    model = fitted.fit.dynamics
    if not process.is_stationary:
        return True
    values = np.diff(fitted.errors, model.diff)
    if model.fraction or not choose_diff(values):
        return False
    try:
        return adf(values).pvalue > 0.05
    except ValueError:
        return True  # it trends without any noise
