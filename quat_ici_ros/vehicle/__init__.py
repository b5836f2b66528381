"""The vehicle's own estimator: one pose for the whole network, in the frames that autopilots take."""
