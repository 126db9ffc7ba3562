"""Presets shipped with the package: one folder a kind, one file a name."""
