"""Display classes: each holds numbers, and draws them in `plot`."""
