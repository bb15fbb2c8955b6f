"""Inference for stored pointer networks and Stable-Baselines3 MLP policies.

`agents.load`, the benchmark and `plot_training` accept these stored policies. They cannot be
trained or resumed.

- "pointer" is a small network that scores each free user for each slot. It runs on any number of
  users, with the antennas of its training and about the paper's SNR. It ignores power splitting.
- "ppo", "role-ppo", "sac" and "maskable-ppo" are Stable-Baselines3's MLP policies on the base
  action, `RoleAction`, `ScoreAction` and `SequentialPicks`. They sample their actions, and run only
  on the sizes of their training.
"""
