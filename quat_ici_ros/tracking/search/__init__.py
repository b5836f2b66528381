"""Finds the target, or a better track of it: guesses from the rays, trials of them, and the choice."""
