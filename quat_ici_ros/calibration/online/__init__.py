"""Calibration while tracking: a second filter, over the rays as the network file makes them."""
