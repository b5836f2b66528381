"""The one error that bad input raises."""


class InputError(ValueError):
    """Its message names the file, the line or key, and the cure. A command prints it and exits 2."""
