"""Design, capture, estimate and compare."""
