"""What every family shares: the estimator, the fitted model, `Forecast` and `Summary`."""
