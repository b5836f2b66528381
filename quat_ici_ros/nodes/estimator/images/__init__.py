"""A camera's own detector, for `detections: {type: image}`."""
