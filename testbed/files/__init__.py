"""Reading the files that people have, and writing files that survive a crash."""
