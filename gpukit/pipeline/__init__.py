"""Settings, the chunk plan, dask, the stores and resuming. No mathematics."""
