"""CSV and TUM tables."""
