"""Which channels move together, window by window (Vsevolozhskaya 2009; steps C1 to C9)."""
