"""Ambiguity that one Gaussian cannot hold: several filters, whose spread is published until one wins."""
