"""`LagRegressor` and `LagFeatures`: any scikit-learn estimator on the lags of a series."""
