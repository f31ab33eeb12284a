"""What a fitted model knows and hands out: its state, predictions, forecasts and summary."""
