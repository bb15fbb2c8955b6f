"""The environments for standard RL algorithms, whose actions select among ranked candidates."""
