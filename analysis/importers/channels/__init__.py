"""Decide which series are the flow, the supply and the return, and in what units.

`ChannelSelection` gives each role a `LogChannel`. It takes the user's flags first, guesses the rest from names and
first values (`roles`), and resolves the units (`units`). If the log has a power, an energy or a volume of its own, the
choice is checked against that (`cross_checker`). Whatever is not certain becomes a question.
"""

from .channel import ENERGY_REGISTER, VOLUME_REGISTER, LogChannel
from .selection import ChannelSelection
from .units import temperature_unit_question

__all__ = ["ENERGY_REGISTER", "VOLUME_REGISTER", "ChannelSelection", "LogChannel", "temperature_unit_question"]
