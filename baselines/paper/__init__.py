"""The schedulers of Rubio and Pascual-Iserte (2019).

Where the paper is silent:

- With an odd number of users, the extra one is a data candidate. A tie goes to the lower index.
- If all of LB's emptier half has a charge of at most `alpha`, the set grows to the user whose
  charge is nearest to `alpha`, and any with the same charge.
- CHS skips a candidate that would make the frame infeasible. If U does not divide M, its first
  rounds get the extra harvesters. As in the paper's table, it adds harvesters only in the rounds
  that it completes, and under `admit=all` it does not check those of its last round.
- Without a data candidate, DHS and CHS take the harvesters with the strongest channels. Without a
  data user there are no margins, so `admit=margin` acts as "feasible".
- DHS and CHS ignore rate caps, and plan for block diagonalisation. Under another precoder, a
  missed target is no outage, so the default is `admit=all`. "feasible" and "margin" then drop
  harvesters until that precoder meets every target.
- `round-robin` and `random` fill every data slot without the CSI, so on channels of low rank they
  can have no rate at all.

The paper's CHS solves the precoders for every candidate. Ours makes the same choices with few
solves. A candidate's water-filling rate bounds its rate under the targets, which excludes most
candidates. With many harvesters, a solve includes only the targets that were active in the previous
one, and is repeated if it misses another. It starts from the previous multipliers, whose dual bound
excludes most other candidates. For many single-antenna users, coordinate descent on the dual gives
both that bound and the optimum.

`exhaustive` tries every grouping with `n_harvesters` harvesters, by default M, or with as many as
are feasible. The number is fixed, because harvesters can only lower the present frame's rate. It
counts a rate up to the caps of `rate_limit`, a queue and `battery_limit="rate_cap"`.
"""
