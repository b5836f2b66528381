"""The Monte-Carlo study: fusion rules and link rates against the central filter and the causal bound."""
