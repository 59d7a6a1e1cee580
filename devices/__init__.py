"""Buses, protocols and declarative device profiles. This package yields raw readings, and never writes to a device.

A `Profile` is a TOML file that says where a device's channels are, and when not to believe them. A `Device` on a `Bus`
polls those channels through the driver of its protocol, and gives a `DeviceReading` with one field per channel: the raw
value as the device sent it, and a `Fault` byte. Fields are stored as they are, and a `Decoder` later turns them into
values and flags. The protocols themselves (`modbus`, `mbus`, `kmp`, `fuji`) have no I/O; `link` has the ports and
sockets.
"""
