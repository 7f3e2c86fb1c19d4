"""Direction from echoes. Nothing here is ever told the true pose."""
