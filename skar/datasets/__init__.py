"""Two classic yearly series, bundled with the package."""

from importlib.resources import files

import numpy as np
from sklearn.utils import Bunch

__all__ = ["load_nile", "load_sunspots"]


def load_sunspots() -> Bunch:
    """Yearly sunspot numbers, 1700 to 2008.

    Returns
    -------
    Bunch
        ``data`` and ``year``, of shape (309,), and ``DESCR``.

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
    """Yearly flow of the Nile at Aswan, 1871 to 1970.

    Returns
    -------
    Bunch
        ``data`` and ``year``, of shape (100,), and ``DESCR``.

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


def _load(name: str, description: str) -> Bunch:
    lines = files(__name__).joinpath(name).read_text(encoding="utf-8").splitlines()
    year, data = np.loadtxt(lines, delimiter=",", skiprows=1, unpack=True)
    return Bunch(data=data.copy(), year=year.astype(np.int64), DESCR=description)
