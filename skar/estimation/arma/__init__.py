"""The fit of an ARMA model: its candidate orders, its starts, and the choice among them."""
