"""The equations, on a batch of runs. Arrays in, arrays out, no I/O."""
