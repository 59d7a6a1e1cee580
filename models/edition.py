"""Editions of the method. A recording keeps the one that it was made with, so it replays to its stored totals."""

FIRST = 1  # release 0.1
SECOND = 2  # adds the screen for spikes, mounting per side, lag and coarse sampling
THIRD = 3  # measures the readings' noise, allows for slow sensors, widens a glycol's U, and asks for signs of life
CURRENT = THIRD
