"""Campaigns and calibrations on disk. docs/format.md describes the files."""
