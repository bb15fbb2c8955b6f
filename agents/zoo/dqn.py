"""RL Zoo's hyperparameters for DQN."""

hyperparams = {
    "default": {
        "policy": "MlpPolicy",
        "n_timesteps": 200_000,
        "n_envs": 16,
        "train_freq": 1,
        "batch_size": 128,
        "buffer_size": 100_000,
        "learning_starts": 2000,
        "target_update_interval": 1000,
        "exploration_fraction": 0.3,
        "gamma": 0.6,
        "learning_rate": "lin_0.002",
    }
}
