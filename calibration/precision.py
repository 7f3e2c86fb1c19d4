"""What floating point cannot resolve: floors for divisors, and for a noise of exactly zero."""

TINY_AMPLITUDE = 1e-150  # the root of `design.units.TINY`, for what will be squared
SINGLE_ROUNDING = 1e-12  # of a power: above what single precision leaves, (1e-7)^2
DOUBLE_ROUNDING = 1e-20  # of a power: above what long sums in double precision leave
EIGENVALUE_ROUNDING = 1e-14  # of the largest eigenvalue, or of an energy: 50 times the last digit
LEAST_BANDWIDTH_HZ = 1e-3  # of a single bin: its range cell is finite, and holds any target
