"""Precoder designs. `solve.design_precoder` is the way in, and docs/designs.md compares them."""
