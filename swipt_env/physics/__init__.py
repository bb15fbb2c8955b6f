"""The physical models. They take numbers and records, never a `Scenario`."""
