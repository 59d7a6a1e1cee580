"""The editions of the method.

A recording keeps the edition that it was made with, so that it replays to its stored totals.
"""

FIRST_EDITION = 1  # release 0.1
SECOND_EDITION = 2  # adds the screen for spikes, mounting per side, lag and coarse sampling
THIRD_EDITION = 3  # adds measured noise, slow sensors, a wider U for glycols, and the liveness rules
# Voids a sample only if no other evidence speaks for it, and accounts for what it voids. Its U allows for the inside of
# the pipe, laminar flow and a short straight run.
FOURTH_EDITION = 4
CURRENT_EDITION = FOURTH_EDITION
