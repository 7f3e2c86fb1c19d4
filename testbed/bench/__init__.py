"""Opening a bench, and looking after it: doctor, self-test, mute and emulate."""
