"""Settings, the acquisition loop, the store and the forwarder."""
