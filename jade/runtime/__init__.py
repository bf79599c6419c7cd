"""Running solvers: the loop over generations, devices, checkpoints and progress."""
