"""Why a verified run gives up its predictions, and refits every resample instead."""

from enum import Enum


class Distrust(Enum):
    """A reason not to trust the predictions. Its value completes the sentence "Everything was refitted because"."""

    TOO_FEW_TO_LEARN = "too few resamples have a fingerprint and an optimum inside the bounds"
    UNLEARNABLE = "the fingerprints do not predict the optima"
    TOO_ROUGH = "the predictions were too rough to save much"
    UNSETTLED = "the endpoints did not settle"
    GROSS_ERROR = "the audit found a prediction far outside its error bound"
    SECOND_MODE = "the audit found a kink or a second mode"
    UNFORESEEN_FAULT = "the audit found a failure or a warning that its fingerprint did not foretell"
    UNDETERMINED = "the audit found a resample that leaves a parameter undetermined"

    @property
    def reason(self) -> str:
        """The words that give this reason in a result's summary."""
        return self.value


class RefitEverything(Exception):
    """A step of a verified run raises this to give up predicting. The run catches it, so users never see it."""

    def __init__(self, distrust: Distrust) -> None:
        super().__init__(distrust)
        self.distrust = distrust
