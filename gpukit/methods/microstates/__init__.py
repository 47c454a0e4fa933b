"""`gpukit microstates`."""
