"""Other tools' files: recordings into the store, and campaigns out of it."""
