"""From what any kind of recording stores to samples: in time order, on one clock, in SI units and 8 bits."""
