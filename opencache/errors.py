"""The error that a person can fix."""


class UserError(Exception):
    """Bad input or set-up. Commands print the message, with no traceback, and exit 2."""
