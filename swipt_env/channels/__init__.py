"""Channel models: fading, path loss, mobility and traces."""
