"""A frame as a sequence of selections among candidates, each described by a row of features.

1. A group of data users is built one user at a time, and up to four more from other first users.
2. One group is selected, and each of its users may be swapped. Each candidate has a forecast of the
   energy that its beams would give the harvesters.
3. Harvesters are tried one at a time. After an exact solve, each is kept at some target multiplier
   or rejected. Each multiplier may then be revised once.
4. A data user may be dropped, and step 3 repeated. The last selection keeps one of the two groups.

The masks also exclude the least promising users, to keep a frame fast. A frame takes tens of steps,
so a discount of 0.97 per step spans about one frame. The features come from the solver and from
hand-set prices, so they suit only the built-in objectives under the optimal precoder.

`learned` selects the candidate with the highest weighted sum of its features. Each weight is a
linear function of context features that describe the scenario and its state. The search supplies
the rates, the forecast and an adaptive price of energy, and the initial weights were set by hand on
the training tasks. Evolution strategies then train some of the weights, and corrections to the
prices and values.

Weights are stored by name. A feature that a file lacks gets the weight 0, and a file that names an
unknown feature is rejected. A saved `CandidatePolicy` stores no names, so it needs the feature
table that it was trained with.
"""
