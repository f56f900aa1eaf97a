"""The public array functions: they check arguments, resolve weights and call the core."""
