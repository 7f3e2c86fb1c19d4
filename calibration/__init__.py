"""Measuring, fitting and applying corrections for a bench."""
