"""
Weiß and Nikolić: the design and its condition number
=====================================================

The *design* of a regression is its set of fitting scenarios, and its *Gram matrix* holds the inner
products of the terms over those scenarios. The closer the condition number of this matrix is to
one, the more stable the fit. For Legendre polynomials on a low-discrepancy sequence, which fills
its range evenly, the Gram matrix tends to the identity.

Like the paper, this example uses one risk factor and the van der Corput sequence. With n points,
the condition number approaches one at a rate of about log(n) / n. It rises with the number of
terms, and with the base of the sequence.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_lsmc import OrthonormalBasisTransformer
from sklearn_lsmc.basis import gram_condition_number, required_scenarios


def van_der_corput(n, base):
    """Write the numbers 1 to n in this base, and mirror their digits about the radix point."""
    places = base ** np.arange(np.ceil(np.emath.logn(base, n + 1)) + 1)
    return (np.arange(1, n + 1)[:, None] // places % base) @ (1 / (base * places))


def excess(points, n_terms):
    """Return how far the condition number exceeds one, which is its value for a perfect design."""
    basis = OrthonormalBasisTransformer(n_terms - 1, family="legendre", bounds=[(0, 1)])
    return gram_condition_number(basis.fit_transform(points[:, None])) - 1


_, (by_points, by_terms, by_base) = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")

sizes = np.unique(np.geomspace(10, 5_000, 150).astype(int))
random = np.random.default_rng(0).random(5_000)
by_points.loglog(sizes, [excess(random[:n], 3) for n in sizes], "C7", label="random")
by_points.loglog(sizes, [excess(van_der_corput(n, 2), 3) for n in sizes], label="van der Corput")
by_points.loglog(sizes, 3 * np.log(sizes) / sizes, "k--", label="3 log(n) / n")
by_points.set(xlabel="Points", ylabel="Condition number - 1", title="3 terms, base 2")
by_points.legend()

counts = range(2, 46)
by_terms.semilogy(counts, [excess(van_der_corput(200, 2), m) for m in counts])
by_terms.set(xlabel="Terms", title="200 points, base 2")

bases = [2, 3, 5, 7, 11, 13, 17, 19, 23]
means = [np.mean([excess(van_der_corput(n, b), 3) for n in range(500, 5_000, 47)]) for b in bases]
by_base.plot(bases, means, "o-")
by_base.set(xlabel="Base", title="3 terms, 500 to 5,000 points", ylim=0, xticks=bases)
plt.show()

# %%
# The paper gives a number of points that guarantees a given condition number. Far fewer points are
# enough in practice.

guaranteed = required_scenarios(1, 2, condition_number=1.1, discrepancy_constant=0.5)
needed = max(n for n in sizes if excess(van_der_corput(n, 2), 3) > 0.1)
print(f"A condition number of 1.1 is guaranteed from {guaranteed:,} points.")
print(f"It is last missed at {needed:,}.")
