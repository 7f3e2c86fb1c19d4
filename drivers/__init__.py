"""Radios, positioners and operators: real, simulated and emulated."""
