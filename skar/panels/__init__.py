"""Many series in a long frame, with a model each or one for all, in memory or on Dask."""
