"""The simulated bench, served as a board that the real libiio can talk to."""
