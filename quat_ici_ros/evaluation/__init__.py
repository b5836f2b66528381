"""How good and how fast: errors and NEES, the bound, the study and the benchmark."""
