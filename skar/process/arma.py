"""The ARMA process with known parameters."""

from numpy.typing import ArrayLike

from skar.arguments import finite_vector
from skar.process.linear import LinearProcess


class ARMAProcess(LinearProcess):
    """An ARMA process with known coefficients, to simulate or to study.

    It is immutable, and is not fitted to data. With Gaussian noise e, its equation is::

        y[t] = intercept + ar[0] y[t-1] + ... + e[t] + ma[0] e[t-1] + ...

    Parameters
    ----------
    ar : array-like of shape (p,), default=()
        The autoregressive (AR) coefficients. The first multiplies the value one step back.
    ma : array-like of shape (q,), default=()
        The moving-average (MA) coefficients. The first multiplies the noise one step back.
    intercept : float, default=0.0
        The constant term of the equation.
    sigma2 : float, default=1.0
        The variance of the noise e.

    Examples
    --------
    >>> from skar import ARMAProcess
    >>> ARMAProcess(ma=[0.5]).acf(3)
    array([1. , 0.4, 0. , 0. ])
    >>> ARMAProcess([1], [-0.5]).ar_weights(3)  # exponential smoothing
    array([0.5  , 0.25 , 0.125])
    """

    _parameter_names = ("ar", "ma", "intercept", "sigma2")

    def __init__(
        self, ar: ArrayLike = (), ma: ArrayLike = (), *, intercept: float = 0.0, sigma2: float = 1.0
    ) -> None:
        ar = finite_vector("ar", ar)
        ma = finite_vector("ma", ma)
        super().__init__(ar=ar, ma=ma, intercept=intercept, sigma2=sigma2)
