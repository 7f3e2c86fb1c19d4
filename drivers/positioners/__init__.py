"""Turntables and rotators: on a serial port, turned by hand, simulated or emulated."""
