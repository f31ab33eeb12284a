"""`AutoForecaster`: an average of small models that needs no tuning."""
