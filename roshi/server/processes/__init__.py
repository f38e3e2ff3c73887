"""The server's processes: a `supervisor` keeps copies of `worker` running, and checks their `pulses`."""
