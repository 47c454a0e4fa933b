"""`gpukit run`: the map of states."""
