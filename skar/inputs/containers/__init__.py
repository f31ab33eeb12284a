"""Read numbers and labels from arrays, Series and frames."""
