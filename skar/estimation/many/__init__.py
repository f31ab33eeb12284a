"""The closed forms for a batch of series that differ in length, or have holes."""
