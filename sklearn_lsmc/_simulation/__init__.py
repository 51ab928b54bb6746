"""The simulator base class, shocks and sampling. The built-in products are in ``simulators``."""
