"""The Gymnasium, vector and PettingZoo interfaces to the simulator."""
