"""From a configuration to the designs that a campaign plays, before anything is connected."""
