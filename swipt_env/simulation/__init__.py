"""The simulator: its state, actions and observations, and the kernels that step a frame."""
