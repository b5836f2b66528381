"""Network files, lens files, recordings, bags and output."""
