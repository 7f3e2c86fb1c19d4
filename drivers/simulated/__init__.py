"""A bench made of arithmetic: waves propagated from positions and path lengths."""
