"""The report's explorer, served from this machine with the recording behind it."""
