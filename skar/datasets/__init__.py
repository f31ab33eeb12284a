"""Classic series, bundled with the package."""

from importlib.resources import files

import numpy as np
from sklearn.utils import Bunch

from skar.arrays import Array

__all__ = ["load_airline", "load_nile", "load_sunspots", "load_us_macro"]


def load_sunspots() -> Bunch:
    """Load the yearly sunspot numbers from 1700 to 2008, which have a cycle of about 11 years.

    Returns
    -------
    Bunch
        ``data`` holds the series and ``year`` its years, both of shape (309,). ``DESCR`` names the
        source.

    Examples
    --------
    >>> from skar.datasets import load_sunspots
    >>> load_sunspots().data[:3]
    array([ 5., 11., 16.])
    """
    return _load(
        "sunspots.csv",
        "Yearly sunspot numbers, 1700-2008. Source: NOAA National Geophysical Data Center. "
        "Public domain, as distributed with statsmodels.",
    )


def load_nile() -> Bunch:
    """Load the yearly flow of the Nile at Aswan from 1871 to 1970.

    Returns
    -------
    Bunch
        ``data`` holds the series and ``year`` its years, both of shape (100,). ``DESCR`` names the
        source.

    Examples
    --------
    >>> from skar.datasets import load_nile
    >>> load_nile().year[[0, -1]]
    array([1871, 1970])
    """
    return _load(
        "nile.csv",
        "Yearly flow of the Nile at Aswan, 1871-1970. Source: Cobb (1978). "
        "Public domain, as distributed with statsmodels.",
    )


def load_airline() -> Bunch:
    """Load the monthly international airline passengers from 1949 to 1960, in thousands.

    Returns
    -------
    Bunch
        ``data`` holds the series, ``month`` the first day of each month as ``datetime64``, and
        ``year`` the year, all of shape (144,). ``DESCR`` names the source.

    Examples
    --------
    >>> from skar.datasets import load_airline
    >>> airline = load_airline()
    >>> airline.data[:3], str(airline.month[-1])
    (array([112., 118., 132.]), '1960-12-01')
    """
    labels, data = _read("airline.csv")
    month = labels.astype("datetime64[D]")
    return Bunch(
        data=data,
        month=month,
        year=month.astype("datetime64[Y]").astype(np.int64) + 1970,
        DESCR="Monthly international airline passengers, in thousands, 1949-1960. Source: Box and "
        "Jenkins (1976), Time Series Analysis: Forecasting and Control, Series G, as distributed "
        "with R as AirPassengers.",
    )


def load_us_macro() -> Bunch:
    """Load six quarterly series of the US economy, from 1959 to the third quarter of 2009.

    Returns
    -------
    Bunch
        ``data`` holds the series, of shape (203, 6), and ``quarter`` the first day of each quarter
        as ``datetime64``. ``names`` has those of the columns: real "gdp", "consumption" and
        "investment" in billions of 2005 dollars, consumer "prices", and the rates of "interest" and
        "unemployment" in percent. ``DESCR`` names the source.

    Examples
    --------
    >>> from skar.datasets import load_us_macro
    >>> load_us_macro().names[:3]
    ['gdp', 'consumption', 'investment']
    """
    table = _cells("us_macro.csv")
    return Bunch(
        data=table[1:, 1:].astype(np.float64),
        quarter=table[1:, 0].astype("datetime64[D]"),
        names=table[0, 1:].tolist(),
        DESCR="Quarterly US macroeconomic series, 1959-2009. Source: the Federal Reserve Bank of "
        "St. Louis (FRED) and the Bureau of Labor Statistics. Public domain, as distributed with "
        "statsmodels.",
    )


def _load(name: str, description: str) -> Bunch:
    year, data = _read(name)
    return Bunch(data=data, year=year.astype(np.int64), DESCR=description)


def _read(name: str) -> tuple[Array, Array]:
    """The labels of a bundled file, as text, and its values."""
    labels, values = _cells(name)[1:].T
    return labels, values.astype(np.float64)


def _cells(name: str) -> Array:
    lines = files(__name__).joinpath(name).read_text(encoding="utf-8").splitlines()
    return np.array([line.split(",") for line in lines])
