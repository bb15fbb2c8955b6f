"""Scenarios: the schema of a system's parameters, their validation, presets and file formats."""
