"""`gpukit network`."""
