"""RL Zoo's hyperparameters for PPO."""

hyperparams = {
    "default": {
        "policy": "MlpPolicy",
        "n_timesteps": 240_000,
        "n_envs": 16,
        "n_steps": 128,
        "batch_size": 512,
        "n_epochs": 4,
        "gamma": 0.9,
        "gae_lambda": 0.8,
        "learning_rate": "lin_0.002",
    }
}
