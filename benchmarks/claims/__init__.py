"""How often gpukit claims what is not there, and finds what is. See `__main__`."""
