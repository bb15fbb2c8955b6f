"""Code for benchmarks and training: environment factories, rollouts, workers and directories."""
