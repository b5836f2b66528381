"""A whole flight at once: the path as a spline, its residuals, and the sparse solver."""
