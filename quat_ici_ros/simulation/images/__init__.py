"""Simulated camera images of tags and lights."""
