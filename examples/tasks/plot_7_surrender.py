"""
A policyholder's surrender option
=================================

This example prices a right to surrender a policy, and shows how to describe your own product with
early exercise as a :class:`~sklearn_lsmc.exercise.StoppingProblem`.

A single premium of 100 is invested in a fund, from which a yearly fee is deducted. After ten years,
the policy pays the value of the fund or the premium, whichever is higher. In each earlier year, the
policyholder may surrender the policy and receive the fund less a penalty. We want to know what this
right costs the insurer.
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
# We price the policy twice: with a penalty that falls from 4% to zero, and with a penalty of 100%,
# which removes the right to surrender. Each interval brackets the true price. The difference
# between them is the cost of the right if the policyholder surrenders at the best moment.

bounds = price_bounds(Policy(np.linspace(0.04, 0, 9)), random_state=0)
locked = price_bounds(Policy(np.ones(9)), random_state=0)
print("With surrender: {:.3f} to {:.3f}".format(*bounds.interval))
print("Without:        {:.3f} to {:.3f}".format(*locked.interval))

# %%
# Surrender is worthwhile when the fund is so high that the guarantee is no longer worth its fee.

ExerciseBoundaryDisplay.from_bounds(bounds, feature_name="Fund")
plt.show()
