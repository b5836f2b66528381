"""Frozen values that everything shares: rotations, states, lenses, the network's description and findings."""
