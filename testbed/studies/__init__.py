"""Studies over the lists in `[sweep]`."""
