"""What torchpct raises and warns of."""


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class ChannelWarning(UserWarning):
    """Channels that are valid, but probably not what was meant."""


class ModelWarning(UserWarning):
    """A model or a method that is used outside what it was trained or made for."""


class GradientWarning(UserWarning):
    """A sample whose implicit gradient does not exist, or is only an estimate."""
