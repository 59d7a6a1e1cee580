"""What the status page and the reports share: templates, styles, words, and series reduced for charts."""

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
