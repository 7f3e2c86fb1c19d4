"""One file that describes a bench and a campaign. docs/configuration.md lists its keys."""
