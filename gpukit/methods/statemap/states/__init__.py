"""The lasting states of a run: from its coarse amplitudes to their names and tables."""
