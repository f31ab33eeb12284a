"""Run a known model over data: one-step predictions, holes and forecasts."""
