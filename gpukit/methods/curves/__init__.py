"""`gpukit curves`."""
