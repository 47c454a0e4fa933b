"""`gpukit decode`."""
