"""What `init` and `setup` ask, and the site file that the answers give."""

from ...config.answers import Answers, temperature_inputs
from .draft import Draft
from .questions import NOMINAL_SIZES, QUESTIONS, Question, Wrong

__all__ = ["NOMINAL_SIZES", "QUESTIONS", "Answers", "Draft", "Question", "Wrong", "temperature_inputs"]
