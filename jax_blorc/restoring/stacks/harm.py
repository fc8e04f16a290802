"""The warning that goes with a result which could have been worse than its input."""


class HarmWarning(UserWarning):
    """Less was removed because signal and noise look alike, or the result needs a second look. It names a remedy."""
