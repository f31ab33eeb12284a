"""Correlograms, stationarity and residual tests, and the plots that show them."""
