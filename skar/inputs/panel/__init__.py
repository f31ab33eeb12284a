"""Many series in a long frame: which column is which, and where each row lies."""
