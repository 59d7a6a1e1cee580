"""Which series are the flow, the supply and the return, and in what units. What is not sure becomes a question."""

from .channel import REGISTER, VOLUME_REGISTER, Channel
from .selection import Choice
from .units import temperature_doubt

__all__ = ["REGISTER", "VOLUME_REGISTER", "Channel", "Choice", "temperature_doubt"]
