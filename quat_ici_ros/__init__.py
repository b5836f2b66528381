"""Distributed pose tracking over a camera network."""
