"""Whether a run's findings are real: surrogates, stability, dynamics, and the user's events."""
