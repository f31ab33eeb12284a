"""Cut work into blocks, and run it with joblib or Dask."""
