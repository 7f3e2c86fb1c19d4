"""Arrays, targets, channels, waveforms, the echo model, bounds and precoder solvers."""
