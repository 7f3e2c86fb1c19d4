"""USRPs, through libuhd in a process of its own."""
