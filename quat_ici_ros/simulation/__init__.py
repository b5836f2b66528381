"""Paths, synthetic sensors, lossy links, and a whole network in one process."""
