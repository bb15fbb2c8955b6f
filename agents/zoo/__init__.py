"""Hyperparameters for RL Zoo, in one module for each algorithm, as its `--conf-file` takes them.

For example::

    python -m rl_zoo3.train --gym-packages swipt_env --env SwiptGroupingDiscrete-v0
        --algo ppo --conf-file agents.zoo.ppo

They were chosen on validation seeds. The discount factors are small, because the shaped reward
already holds the value of stored energy.
"""
