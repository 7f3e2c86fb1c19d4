"""Running a bench: its gain, its calibration, and the captures that a plan asks for."""
