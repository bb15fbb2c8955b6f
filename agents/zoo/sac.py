"""RL Zoo's hyperparameters for SAC.

A step is a whole frame, whose shaped reward holds its effects on later frames, so the discount
factor is 0. Nothing is then bootstrapped, and one critic suffices. Raise both for a reward whose
delayed effects are not those of stored energy or of proportional-fair weights.
"""

from torch import nn

hyperparams = {
    "default": {
        "policy": "MlpPolicy",
        "policy_kwargs": {
            "net_arch": [64, 64],
            "activation_fn": nn.SiLU,
            "n_critics": 1,
            "optimizer_kwargs": {"fused": True},
        },
        "n_timesteps": 56_000,
        "n_envs": 8,
        "learning_starts": 2000,
        "ent_coef": 0.01,
        "gamma": 0,
        "learning_rate": "lin_0.01",
    }
}
