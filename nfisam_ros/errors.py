"""The one exception that means the user's input is at fault."""


class InputError(ValueError):
    """Bad input or settings. The message names the cause and is fit to show as it is."""
