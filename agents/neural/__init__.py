"""The neural scheduler. Start with features.py, network.py and ppo.py."""
