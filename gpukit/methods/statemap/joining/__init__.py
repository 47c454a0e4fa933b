"""Several runs on one map as one timeline. The result is an ordinary run's folder."""
