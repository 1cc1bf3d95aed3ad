"""The error for anything that a person typed or saved wrongly."""


class InputError(ValueError):
    """Bad input. The message is a sentence that names the cause and the next step."""
