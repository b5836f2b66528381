"""What nodes share on the wire: topics, encodings, subscriptions and diagnostics."""
