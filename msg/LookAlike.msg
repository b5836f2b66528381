# A camera's prior of one of several look-alikes (a target with a `count`), and what it calls that one.
# It sends one in each epoch for each that it tracks.

# Its fingerprint is that of the kind. Its views hold the rays that the sender took for this one.
Prior prior

# When it was given its number, at any camera. For one birth, the newest numbering holds.
builtin_interfaces/Time numbered

# When its track began, at any camera, and what tells apart those that began in one epoch.
# Two tracks of one thing become the older. Of two things with one number, the older keeps it.
builtin_interfaces/Time born
uint32 founder

# From 0 to under the count: its poses are published as <kind>_<number>.
uint32 number

# As in Adaptation.
float32 translation_noise 1.0
float32 rotation_noise 1.0
