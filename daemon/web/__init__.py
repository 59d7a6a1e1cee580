"""The status page and its API, served from a snapshot of the daemon.

Importing it loads aiohttp, so the daemon does that only for a site with `[web]`.
"""

from .server import MAX_CONNECTIONS, WebServer

__all__ = ["MAX_CONNECTIONS", "WebServer"]
