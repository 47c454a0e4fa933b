"""Many participants: an ordinary run for each, the states they share, and their tables."""
