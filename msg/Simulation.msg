# The state of a simulation. The simulator publishes it, latched, whenever it changes.

uint8 WAITING=0   # for the estimators to be discovered
uint8 FLYING=1
uint8 FINISHED=2
uint8 phase

# The probability that a directed link carries a given epoch's prior, and the seed of those draws.
float64 link_rate
int64 seed

# What the simulator adds to the flight's own stamps, in nanoseconds: a whole number of epochs.
int64 shift_ns

# Once finished: the end of the flight, on its own clock. Estimators close the epochs up to it, and no more.
int64 end_ns
