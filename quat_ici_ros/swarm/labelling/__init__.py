"""Gives unlabelled detections their keypoints: by a track's prediction, or else by what they prove to be."""
