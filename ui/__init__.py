"""How results are shown to people: translations, number formats, charts and HTML templates.

The terminal, the status page and the documents all take their wording from here, so that they say the same. A
`Translator` gives the texts of one language, and a `Phrase` is an English text that can be translated later.
`ChartSeries` reduces any number of samples to what a chart can draw.
"""

from .balance_wording import balance_as_dict, balance_sentences, balance_text, balances_as_dict
from .chart_series import ChartRun, ChartSeries, chart_time
from .figure_formats import LABELS, TOTAL_LABELS, PeriodRow, figure_texts, main_energy, period_table, totals_texts
from .point_state import broken_limits, trouble
from .rendering import TEMPLATES, as_text, environment, natural, plotly_script
from .translations import Language, Phrase, Words, flag_in_words, phrase, words_for

__all__ = [
    "LABELS",
    "TEMPLATES",
    "TOTAL_LABELS",
    "ChartRun",
    "ChartSeries",
    "Language",
    "PeriodRow",
    "Phrase",
    "Words",
    "as_text",
    "balance_as_dict",
    "balance_sentences",
    "balance_text",
    "balances_as_dict",
    "broken_limits",
    "chart_time",
    "environment",
    "figure_texts",
    "flag_in_words",
    "main_energy",
    "natural",
    "period_table",
    "phrase",
    "plotly_script",
    "totals_texts",
    "trouble",
    "words_for",
]
