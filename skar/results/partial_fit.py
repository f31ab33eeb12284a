"""Fit an AR model again after more rows, at a cost that does not grow with the rows before."""

from dataclasses import replace

from skar.estimation.ar.fit import fit_autoregression
from skar.estimation.ar.running import RunningSummary, SummarisedWindows, fit_summary
from skar.estimation.order_limits import default_nlags
from skar.estimation.settings import ARSettings
from skar.inputs.known_rows import KnownRows
from skar.results.fitted_arima import FittedARIMA, with_period_of

# A summary takes 16 p**2 bytes, so beyond this order only `partial_fit` itself keeps one.
LARGEST_ORDER_KEPT = 50
_LONGEST_STREAM = 10**9


def obstacle(settings: ARSettings, known: KnownRows) -> str | None:
    """What keeps a model from being worked out from a running summary, if anything."""
    obstacles = {
        f"method={settings.method!r}": settings.method not in ("yule-walker", "burg", "ols"),
        "diff='auto'": isinstance(settings.diff, str),
        "seasonal_diff=": settings.seasonal_diff != 0,
        "box_cox=": settings.box_cox is not None,
        "lags=": settings.lags is not None,
        "alpha=": settings.alpha > 0,
        "a model with regressors": known.regressors.shape[1] > 0,
        "a table of lags with breaks": known.breaks is not None,
    }
    return next((name for name, applies in obstacles.items() if applies), None)


def with_summary(fitted: FittedARIMA, settings: ARSettings, *, for_stream: bool) -> FittedARIMA:
    """The model with a summary of its rows, if they are all at hand and it can use one."""
    known, order = fitted.known, settings.largest_order
    if order is None and for_stream:
        # A criterion tries more orders as the series grows.
        order = default_nlags(100 * known.n_rows if fitted.max_history is None else _LONGEST_STREAM)
    is_wanted = order is not None and (for_stream or order <= LARGEST_ORDER_KEPT)
    if order is None or not is_wanted or known.n_dropped or obstacle(settings, known):
        return replace(fitted, running=None)
    return replace(fitted, running=RunningSummary.of(known.y, order, int(settings.diff)))


def refitted(fitted: FittedARIMA, settings: ARSettings, known: KnownRows) -> FittedARIMA:
    """The model of all of ``known``, which continue the rows of ``fitted``."""
    running, reason = fitted.running, obstacle(settings, known)
    fitted = replace(fitted, known=replace(known, n_fitted=known.n_rows), statistics={})
    needed = (
        default_nlags(known.n_rows) if settings.largest_order is None else settings.largest_order
    )
    if (
        running is not None
        and not reason
        and running.order >= needed
        and running.diff == settings.diff
    ):
        running = running.extended(known.y[running.n_rows - known.n_dropped :])
    else:
        running = with_summary(fitted, settings, for_stream=True).running
    if running is not None and running.has_holes and settings.method == "yule-walker":
        reason = "method='yule-walker' on a series with holes"
    if running is not None and not reason:
        series = SummarisedWindows(running, settings.fit_intercept, kept=known.y)
        estimates = fit_summary(settings, series)
    elif known.n_dropped:
        raise ValueError(_all_rows_needed(reason))
    else:
        estimates = fit_autoregression(with_period_of(known, settings), *known.series())
    return replace(fitted, estimates=estimates, running=running)


def _all_rows_needed(reason: str | None) -> str:
    if reason is None:
        return (
            "This model has dropped its older rows, and has no summary of them that serves these "
            "parameters. Start with partial_fit in place of fit, and keep the parameters as they "
            "are."
        )
    return (
        f"partial_fit has to refit from all rows for {reason}, and max_history has dropped the "
        "older ones. Leave max_history unset, or use update, which keeps the coefficients. "
        "method='burg' or 'ols' on the series alone needs no older rows."
    )
