"""Vector autoregression: its regression on lags, its fit, and what follows from that."""
