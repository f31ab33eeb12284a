"""One call from a series or a model to its plot. Each returns the Display that it drew."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from skar.arguments import Seed, confidence_level, generator, sampling_rate, whole_number
from skar.arrays import Array
from skar.diagnostics.correlograms import acf, pacf, white_noise_band
from skar.diagnostics.hypothesis_tests import with_known_lags
from skar.estimation.box_cox import box_cox
from skar.estimation.criteria import default_nlags
from skar.estimation.lagged_products import pairwise_acovf
from skar.exceptions import warns_once
from skar.inputs.containers.reading import observed_values
from skar.inputs.known_rows import KnownRows
from skar.plots.axes import plot_times
from skar.plots.diagnostics import CorrelogramDisplay, ResidualDisplay
from skar.plots.process import (
    ImpulseResponseDisplay,
    ImpulseResponseGridDisplay,
    RootsDisplay,
    SpectrumDisplay,
    check_grid_size,
)
from skar.process.linear import LinearProcess
from skar.process.polynomials import ar_polynomial, difference_polynomial, differenced
from skar.process.var import VARProcess


@warns_once
def plot_acf(
    x: ArrayLike, nlags: int | None = None, *, level: float = 0.95, ax: Any = None
) -> CorrelogramDisplay:
    """Plot the autocorrelations from `acf`, with the band in which those of pure noise lie.

    Parameters
    ----------
    x : array-like of shape (n,)
        The series. NaN is a missing value.
    nlags : int, optional
        The last lag. By default it grows with the length of the series.
    level : float, default=0.95
        The probability that the band holds a correlation of white noise.
    ax : matplotlib Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    CorrelogramDisplay
        The object that holds the figure and the plotted numbers.

    Examples
    --------
    >>> from skar import datasets, plot_acf
    >>> plot_acf(datasets.load_sunspots().data).ax_.get_ylabel()
    'Autocorrelation'
    """
    return _correlogram(x, acf(x, nlags), level, "Autocorrelation").plot(ax)


@warns_once
def plot_pacf(
    x: ArrayLike,
    nlags: int | None = None,
    *,
    method: str = "yule-walker",
    level: float = 0.95,
    ax: Any = None,
) -> CorrelogramDisplay:
    """Plot the partial autocorrelations from `pacf`, with the band in which those of noise lie.

    Parameters
    ----------
    x : array-like of shape (n,)
        The series. NaN is a missing value.
    nlags : int, optional
        The last lag. By default it grows with the length of the series.
    method : str, default="yule-walker"
        How the partial autocorrelations are estimated, as in `pacf`.
    level : float, default=0.95
        The probability that the band holds a correlation of white noise.
    ax : matplotlib Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    CorrelogramDisplay
        The object that holds the figure and the plotted numbers.

    Examples
    --------
    >>> from skar import datasets, plot_pacf
    >>> plot_pacf(datasets.load_sunspots().data, 20).values.shape
    (21,)
    """
    partials = pacf(x, nlags, method=method)
    return _correlogram(x, partials, level, "Partial autocorrelation").plot(ax)


def plot_spectrum(
    model: Any, x: ArrayLike | None = None, *, fs: float = 1.0, ax: Any = None
) -> SpectrumDisplay:
    """Plot the spectrum of a process or a fitted model, over the periodogram of ``x``.

    Parameters
    ----------
    model : process or fitted estimator
        An `ARProcess`, `ARMAProcess` or `ARFIMAProcess`, or an estimator with a ``process_``.
    x : array-like of shape (n,), optional
        The series, which is transformed and differenced as the model's was.
    fs : float, default=1.0
        The sampling rate, in rows per unit of time.
    ax : matplotlib Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    SpectrumDisplay
        The object that holds the figure and the plotted numbers.

    Examples
    --------
    >>> from skar import ARRegressor, datasets, plot_spectrum
    >>> x = datasets.load_sunspots().data
    >>> plot_spectrum(ARRegressor(9).fit(x), x).periodogram.shape
    (154,)
    """
    process = _process(model)
    fs = sampling_rate(fs)
    n_freqs = max(1024, 16 * getattr(model, "period_", 1))
    freqs = np.linspace(0, fs / 2, n_freqs + 1)[1:]
    spectrum = process.spectrum(freqs, fs=fs)
    if x is None:
        return SpectrumDisplay(freqs, spectrum).plot(ax)
    values = box_cox(observed_values(x), getattr(model, "box_cox_", None))
    values = differenced(values, getattr(model, "diff_", 0), _seasonal_lag(model))
    observed = values[~np.isnan(values)]
    if len(observed) < 2:
        raise ValueError("A periodogram needs at least 2 values. Supply more, or leave x out.")
    centred = np.nan_to_num(values - observed.mean())
    periodogram = np.abs(fft.rfft(centred)) ** 2 / (fs * len(observed))
    display = SpectrumDisplay(
        freqs,
        spectrum,
        periodogram_freqs=fft.rfftfreq(len(values), 1 / fs)[1:],
        periodogram=periodogram[1:],
    )
    return display.plot(ax)


def plot_roots(model: Any, *, ax: Any = None) -> RootsDisplay:
    """Plot the roots of a process or a fitted model, with the unit circle.

    Parameters
    ----------
    model : process or fitted estimator
        An `ARProcess`, `ARMAProcess` or `ARFIMAProcess`, or an estimator with a ``process_``.
    ax : matplotlib Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    RootsDisplay
        The object that holds the figure and the plotted numbers.

    Examples
    --------
    >>> from skar import ARProcess, plot_roots
    >>> plot_roots(ARProcess([0.5])).roots
    array([2.+0.j])
    """
    process = _process(model)
    return RootsDisplay(process.roots, process.ma_roots).plot(ax)


def plot_impulse_response(
    model: Any,
    n: int = 40,
    *,
    ax: Any = None,
    orthogonal: bool = False,
    level: float | None = 0.95,
    random_state: Seed = 0,
) -> ImpulseResponseDisplay | ImpulseResponseGridDisplay:
    """Plot how one unit of noise affects the later values of a process or a fitted model.

    A vector model gets a grid, with the response of each series to a shock to each.

    Parameters
    ----------
    model : process or fitted estimator
        An `ARProcess`, `ARMAProcess`, `ARFIMAProcess` or `VARProcess`, or an estimator with a
        ``process_``.
    n : int, default=40
        The number of steps to draw, from the step of the noise itself.
    ax : matplotlib Axes, or array of Axes of shape (n_series, n_series), optional
        The axes to draw on. By default a new figure is made.
    orthogonal : bool, default=False
        Whether the shocks of a vector model are orthogonal, as in `VARProcess`.
    level : float or None, default=0.95
        The level of the bands of a `VARRegressor`, which come from 400 bootstrap refits. None
        leaves them out.
    random_state : int, Generator, RandomState or None, default=0
        The seed or source of the random numbers of that bootstrap.

    Returns
    -------
    ImpulseResponseDisplay or ImpulseResponseGridDisplay
        The object that holds the figure and the plotted numbers.

    Examples
    --------
    >>> from skar import ARProcess, plot_impulse_response
    >>> plot_impulse_response(ARProcess([0.5]), 3).weights
    array([1.  , 0.5 , 0.25])
    """
    n = whole_number("n", n, low=1)
    process = model.process_ if hasattr(type(model), "process_") else model
    if not isinstance(process, VARProcess):
        return ImpulseResponseDisplay(_process(model).impulse_response(n)).plot(ax)
    check_grid_size(len(process.sigma))
    display = ImpulseResponseGridDisplay(process.impulse_response(n, orthogonal))
    if process is not model:
        fitted = model._require_fit()
        display.names = fitted.columns
        if level is not None:
            display.level = confidence_level(level)
            display.bands = fitted.response_bands(n, orthogonal, level, generator(random_state))
    return display.plot(ax)


def plot_residuals(model: Any, *, ax: Any = None) -> ResidualDisplay:
    """Plot a fitted model's residuals over time, their ACF, histogram and normal quantiles.

    Parameters
    ----------
    model : fitted estimator
        Any of skar's estimators of one series. The residuals are its one-step errors on the
        known rows.
    ax : array-like of matplotlib Axes, of shape (4,) or (2, 2), optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    ResidualDisplay
        The object that holds the figure and the plotted numbers.

    Examples
    --------
    >>> from skar import ARRegressor, datasets, plot_residuals
    >>> plot_residuals(ARRegressor(9).fit(datasets.load_sunspots().data)).ax_.shape
    (4,)
    """
    if not hasattr(model, "_fit_rows"):  # which the estimators of one series have
        raise TypeError(
            f"plot_residuals needs a fitted skar estimator; got {type(model).__name__}. "
            "Of a search or a pipeline, pass best_estimator_ or the last step."
        )
    residuals = model.resid_ if hasattr(type(model), "resid_") else model._require_fit().residuals
    if residuals.ndim > 1:
        raise TypeError("This plot is for one series. Of a VAR, use plot_acf(model.resid_[:, i]).")
    if np.fmin.reduce(residuals) == np.fmax.reduce(residuals):
        raise ValueError("The model fits the series exactly, so it has no residuals to plot.")
    tested = residuals
    if getattr(model, "method_", None) in ("yule-walker", "burg", "ols"):
        differences = difference_polynomial(model.diff_, _seasonal_lag(model))
        polynomial = np.convolve(ar_polynomial(model.coef_), differences)
        tested = with_known_lags(residuals, polynomial)
    nlags = None
    period = getattr(model, "period_", 1)
    if period > 1:
        n = len(observed_values(tested))
        nlags = min(max(default_nlags(n), 2 * period + 1), n - 1)
    correlogram = _correlogram(tested, acf(tested, nlags), 0.95, "Autocorrelation")
    index = _times_of(model._require_fit().known)
    return ResidualDisplay(residuals, correlogram.values, correlogram.band, index=index).plot(ax)


def _times_of(known: KnownRows) -> Array | None:
    """The time of each known row, if they have any but their numbers."""
    labels = known.clock.labels_before(len(known.y)) if known.clock else None
    if labels is None or len(labels) < len(known.y) or labels.may_be_default:
        return None
    return plot_times(labels.native())


def _correlogram(x: ArrayLike, values: Array, level: float, name: str) -> CorrelogramDisplay:
    series = observed_values(x)
    lags = np.arange(len(values))
    band = white_noise_band(len(series), lags, level=level)
    if np.isnan(series).any():
        # Holes leave each lag its own number of pairs.
        _, pairs = pairwise_acovf(series, len(values) - 1, 0.0)
        band = band * np.sqrt((len(series) - lags) / np.maximum(pairs, 1))
    return CorrelogramDisplay(values, band, name=name, level=level)


def _seasonal_lag(model: Any) -> int:
    return int(getattr(model, "seasonal_diff_", 0) * getattr(model, "period_", 1))


def _process(model: Any) -> LinearProcess:
    if isinstance(model, LinearProcess):
        return model
    if not hasattr(type(model), "process_"):
        raise TypeError(
            f"Expected a process or a fitted skar estimator; got {type(model).__name__}. "
            "Of a search or a pipeline, pass best_estimator_ or the last step."
        )
    process = model.process_
    if not isinstance(process, LinearProcess):
        raise TypeError("This plot is for one series. Of a VAR, use plot_impulse_response.")
    return process
