"""The jobs of `gpukit network` and `gpukit decode`: from a recording to their stores."""
