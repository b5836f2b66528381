"""Tables and summaries that several commands print."""
