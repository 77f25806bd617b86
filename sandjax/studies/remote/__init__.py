"""Send a study to Dask workers."""
