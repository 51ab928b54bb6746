"""The engine of a study, which values scenarios in rounds to estimate one risk figure.

This package does not read files. It has three layers, and each is computed from the
one before it:

- ``ledger`` records the settings, the scenarios, the runs and their results.
- ``fit`` estimates the value of every scenario from the ledger, and ``errors`` models their errors.
- ``plan`` chooses the next request from the fit.

``engine`` repeats these steps in each round, and is the place to start reading. A study that was
rolled forward holds the records in ``earlier``, which ``rolling`` makes.

These terms are used throughout:

- A *run* is one valuation that the model is asked for: a scenario, a number of inner paths and a
  seed. It is *pending* until its result is *told*, or until the user *withdraws* it.
- The *figure* is the risk measure of the scenarios' values, such as the value at risk.
- A model is *exact* if its values have no Monte Carlo noise.
- *Twins* are runs that differ only in their seeds. They show whether the model has noise.
- A *repeat* is a run of the last full study that is valued again, with its old seed, in a study
  that was rolled forward.
- The *widening* is the factor by which the proxy's standard error is multiplied, because the proxy
  is untested, or because its errors on new results were larger than that standard error implies.
"""

from .._utils.moved import moved
from .portfolio import FirmProxy

moved("_sequential.firm_proxy", FirmProxy=FirmProxy)
