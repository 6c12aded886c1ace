"""The rule behind the folder sweep-1-own-code, which knows it by its text."""

import jaxstop as js


class Enough(js.Rule):
    units: float

    def compare(self, progress):
        return self.units, progress.fit.counts.sum()
