"""Running a bench: designs, calibration and captures, and recordings taken elsewhere."""
