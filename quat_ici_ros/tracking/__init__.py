"""A track's life: starting, hypotheses, trust in the cameras, and loss."""
