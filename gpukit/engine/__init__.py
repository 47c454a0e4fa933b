"""Options, and the one driver of every method: workers, memory, resuming."""
