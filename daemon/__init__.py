"""The running service: it polls the devices, records their samples, and feeds the outputs.

`service.Daemon` starts the parts and paces them. They work in three kinds of thread:

- On the event loop, `Acquisition` polls the devices and puts raw records into a `SampleBuffer` for each point. It never
  waits for the disk.
- In one thread of their own, `Recorder` commits the buffers to the store, at the times that `Timeline` gives them, and
  `Housekeeping` closes periods and prunes in between.
- The outputs run beside these, and see the daemon only through a `DaemonSnapshot`.
"""
