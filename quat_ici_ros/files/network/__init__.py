"""Network files: reading, writing and editing them."""
