"""What a fitted model hands out: a forecast, and a summary."""
