"""The uncertainty budget at one steady load: how large it is, what it assumes, and what would lower it.

An `Assessment` is the budget of one installation at one load, and lists its possible `Improvement`s. `Premises` tells
what U would be if the keys that a site file leaves out had cautious values. `contact_calibration` estimates the
sensors' contact from a thermometer in the water, and `monte_carlo` checks the linear budget.
"""
