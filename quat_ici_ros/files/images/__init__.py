"""Images as input: their encodings, and the folders, videos and bags that hold them."""
