"""A physical plant with known truth, served over the real wire protocols.

A `Plant` turns a `Load` into the true heat and into what imperfect instruments would read. A `LivePlant` runs one in
real time, and a `Playback` puts a recording in its place. Either feeds `SimulatedDevice`s, which hold the raw values
that their profiles decode to those readings. A `SimulatedBus` serves devices on a loopback port, a pseudo-terminal or a
folder, with whatever faults are asked for, and a `Rig` puts all of this together for a site.
"""
