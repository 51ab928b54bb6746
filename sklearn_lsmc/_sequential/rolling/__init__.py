"""Rolling a study forward, which is building it on an earlier quarter.

The last full study is called the *origin*. Every later quarter repeats some of the origin's runs,
and not those of the quarter before it. Errors therefore do not accumulate from one quarter to the
next, and the stored data does not grow.

- ``records`` holds what is kept of the origin and of the previous quarter, and ``start`` takes
  those records from a finished study.
- ``repeats`` fits the change in the portfolio, and ``plan`` chooses the runs to repeat.
- ``inheritance`` presents all this to the engine as a ``Prior``.
- ``change`` explains why the capital moved, and ``staleness`` detects what is out of date.
"""
