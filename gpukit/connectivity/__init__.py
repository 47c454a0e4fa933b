"""Phase locking over trials, and its microstates (Mheich et al. 2015)."""
