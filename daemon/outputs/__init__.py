"""What the outputs share."""

from .listening import Server, listen, why_not_listening

__all__ = ["Server", "listen", "why_not_listening"]
