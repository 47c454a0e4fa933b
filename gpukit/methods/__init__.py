"""One folder for each method: its settings, its tasks, its page and its tables."""
