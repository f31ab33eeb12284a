"""The orders of an ARMA model: which are candidates, and the search among them."""
