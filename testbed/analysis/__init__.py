"""From a stored campaign, through estimation and comparison, to its results."""
