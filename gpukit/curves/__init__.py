"""Which channels move together, window by window (Vsevolozhskaya 2009)."""
