"""Utilities for every layer: errors, types, arrays, units, files, imports, digests and limits."""
