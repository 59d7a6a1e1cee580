"""Properties of materials: water, other fluids, and the pipe.

A liquid's properties are computed once into a `PropertyTable`, and a `Liquid` looks them up for an array of
temperatures. `Fluid` and `Pipe` are the site file's tables that say which liquid flows, and in what pipe.
"""
