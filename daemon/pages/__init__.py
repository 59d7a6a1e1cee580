"""What the status page and the reports share: templates, styles, and series reduced for charts."""

from .chart_series import ChartRun, ChartSeries, chart_time
from .figure_wording import LABELS, TOTAL_LABELS, PeriodRow, figure_texts, main_energy, period_table, totals_texts
from .ordering import natural
from .rendering import TEMPLATES, environment, plotly_script

__all__ = [
    "LABELS",
    "TEMPLATES",
    "TOTAL_LABELS",
    "ChartRun",
    "ChartSeries",
    "PeriodRow",
    "chart_time",
    "environment",
    "figure_texts",
    "main_energy",
    "natural",
    "period_table",
    "plotly_script",
    "totals_texts",
]
