"""Where the first release defined `Scheduler`, and so where its pickles look for the class."""

from torchpct._support import lazy

__getattr__ = lazy.attributes("torchpct", {"scheduling.scheduler": ("Scheduler",)})
