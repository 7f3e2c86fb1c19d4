"""Radios reached through pyadi-iio. `connect` and `doctor` are the ways in."""
