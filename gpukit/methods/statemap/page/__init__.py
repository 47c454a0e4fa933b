"""The state map's report, made from a run's stores alone."""
