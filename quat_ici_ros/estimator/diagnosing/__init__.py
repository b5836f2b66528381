"""Diagnosis while tracking: when to ask for one, which verdicts stand, and what is taken out meanwhile."""
