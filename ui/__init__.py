"""How results are shown to people: translations, number formats, charts and HTML templates.

The terminal, the status page and the documents all take their wording from here, so that they say the same. A
`Translator` gives the texts of one language, and a `Phrase` is an English text that can be translated later.
`ChartSeries` reduces any number of samples to what a chart can draw.
"""

from .balance_wording import balance_as_dict, balance_sentences, balance_text, balances_as_dict
from .chart_series import ChartRun, ChartSeries, chart_time
from .figure_formats import (
    FIGURE_LABELS,
    TOTAL_LABELS,
    PeriodRow,
    figure_texts,
    format_main_energy,
    period_table,
    totals_texts,
)
from .point_state import assess_point_state, breached_limits
from .rendering import TEMPLATE_DIR, escape_csv_formula, natural_sort_key, plotly_script_path, template_environment
from .translations import Language, Phrase, Translator, describe_flag, phrase, translator_for

__all__ = [
    "FIGURE_LABELS",
    "TEMPLATE_DIR",
    "TOTAL_LABELS",
    "ChartRun",
    "ChartSeries",
    "Language",
    "PeriodRow",
    "Phrase",
    "Translator",
    "assess_point_state",
    "balance_as_dict",
    "balance_sentences",
    "balance_text",
    "balances_as_dict",
    "breached_limits",
    "chart_time",
    "describe_flag",
    "escape_csv_formula",
    "figure_texts",
    "format_main_energy",
    "natural_sort_key",
    "period_table",
    "phrase",
    "plotly_script_path",
    "template_environment",
    "totals_texts",
    "translator_for",
]
