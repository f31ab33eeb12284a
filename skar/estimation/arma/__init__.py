"""The search for an ARMA model: its candidate orders, its starts, and the choice among them."""
