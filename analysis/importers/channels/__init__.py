"""Decide which series are the flow, the supply and the return, and in what units.

`ChannelSelection` gives each role a `LogChannel`. It takes the user's flags first, guesses the rest from names and
first values (`roles`), and resolves the units (`units`). If the log has a power, an energy or a volume of its own, the
choice is checked against that (`cross_checker`). Whatever is not certain becomes a question.
"""

from .channel import REGISTER, VOLUME_REGISTER, Channel
from .selection import Choice
from .units import temperature_doubt

__all__ = ["REGISTER", "VOLUME_REGISTER", "Channel", "Choice", "temperature_doubt"]
