"""Several targets: one estimator each, what labels the detections for them, and what is gathered from them."""
