"""A folder, local or remote: arrays, records of finished work, the lock, format versions."""
