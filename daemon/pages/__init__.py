"""What the status page and the reports share: templates, styles, and series reduced for charts."""

from .chart_series import ChartRun, ChartSeries
from .ordering import natural
from .rendering import TEMPLATES, environment, plotly_script

__all__ = ["TEMPLATES", "ChartRun", "ChartSeries", "environment", "natural", "plotly_script"]
