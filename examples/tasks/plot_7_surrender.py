"""
A policyholder's surrender option
=================================

A stopping problem of your own. A single premium of 100 goes into a fund, which pays a yearly fee.
After ten years the policy pays the fund, or at least the premium. Each year before that, the
policyholder may take the fund less a penalty. What does that right cost the insurer?
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_lsmc.exercise import ExerciseBoundaryDisplay, StoppingProblem, price_bounds


class Policy(StoppingProblem):
    initial_state, n_dates, n_step_shocks = [100.0], 10, 1
    rate, fee, volatility = 0.03, 0.02, 0.18

    def __init__(self, penalties):
        self.penalties = penalties

    def step(self, date, states, z):
        return states * np.exp(self.rate - self.fee - self.volatility**2 / 2 + self.volatility * z)

    def exercise_value(self, date, states):
        fund, discount = states[:, 0], np.exp(-self.rate * (date + 1))
        if date == self.n_dates - 1:
            return discount * np.maximum(fund, 100)
        return discount * fund * (1 - self.penalties[date])


# %%
# A penalty of 100% takes the right away. The intervals hold the true prices, so their difference
# is the cost of a policyholder who surrenders at the best moment.

bounds = price_bounds(Policy(np.linspace(0.04, 0, 9)), random_state=0)
locked = price_bounds(Policy(np.ones(9)), random_state=0)
print("With surrender: {:.3f} to {:.3f}".format(*bounds.interval))
print("Without:        {:.3f} to {:.3f}".format(*locked.interval))

# %%
# It pays to leave when the fund is so high that the guarantee is no longer worth its fee.

ExerciseBoundaryDisplay.from_bounds(bounds, feature_name="Fund")
plt.show()
