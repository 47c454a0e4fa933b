"""Phase locking over trials, and its microstates (Mheich et al. 2015; steps M1 to M8)."""
