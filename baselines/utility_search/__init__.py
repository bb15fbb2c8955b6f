"""Energy pricing, and a local search for the grouping with the highest utility.

`energy-aware` takes these steps in each frame, with the same constants in every scenario:

1. It sets each user's value of rate and its bonus. Under the sum rate all bits have the same value.
   Under the fair objective, a user that has received little has a higher value, and with packets,
   so does a near deadline or a nearly full buffer. The bonus limits waiting, without which a user's
   weight would grow until water-filling gave it nearly all the power.
2. It sets the prices of energy. The initial price is the marginal rate per unit of energy if the
   batteries are spent evenly over the episode. It rises while they drain faster, and is higher for
   a user with a low battery.
3. It fills the data slots greedily, and then swaps each slot's user for another or for none until
   no swap helps. Under imperfect CSI it allows for the leakage between beams. An upper bound on a
   candidate's utility skips most evaluations, without changing the result.
4. It tries harvesters in the order of the energy that they would store, each at rising target
   multipliers. Every trial is solved exactly, so with perfect CSI there is no outage.
5. It drops the least valuable data user and repeats step 4 while the utility rises. That is tried
   only if a harvester was rejected, the scenario has `target_levels`, too few users are left to
   harvest, or a data user's utility is negative.

`max-weight` and `learned` use the same utility and steps, with other coefficients.
"""
