"""Read a long frame of ids, times and values into one array of series."""
