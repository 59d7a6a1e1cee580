"""Plumbing that any program needs, each job written once. Nothing here knows about heat, and any folder may use it.

`errors` has `InputError` and `Failure`, which end a command with one message. `numbers`, `text` and `toml_files` read
what people type and save. `files` and `zips` write and unpack files safely, and `disk` tells whether an error
comes of a full disk. `rollover` tells a counter's rollover from a reset. `backoff` spaces retries, `log` holds the
logger and the debug trace, `alarms` keeps track of what is wrong now, and `systemd` talks to the service manager.
"""
