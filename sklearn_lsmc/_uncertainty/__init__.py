"""The error bar of every figure that rests on a proxy's posterior draws.

- ``sources`` says where draws come from, and ``expressions`` draws functions of them jointly.
- ``figures`` turns those draws into a figure with its error. It draws only the scenarios that
  ``near`` finds near the figure. ``drawn`` does the same for a single number.
- ``profiles`` does the same for values along paths, which have a column for each date.
- ``sampling`` gives the error that comes from having finitely many scenarios.
- ``values`` presents all this to users as ``UncertainValues``, and ``outputs`` does so for a proxy
  with several outputs.
"""
