"""Epochs, history and intake: the one class behind the node, the replay and the study."""
