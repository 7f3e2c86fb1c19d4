"""Motor controllers that speak their own protocols, on loopback or a pseudo-terminal."""

from drivers.positioners.emulated.serve import EmulatedPositioners, emulate_positioners

__all__ = ["EmulatedPositioners", "emulate_positioners"]
