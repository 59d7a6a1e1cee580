"""How results are shown to people: translations, number formats, charts, tables and HTML templates.

The terminal, the status page and the documents all take their wording from here, so that they say the same. A
`Translator` gives the texts of one language, and a `Phrase` is an English text that can be translated later.
`ChartSeries` reduces any number of samples to what a chart can draw. A `Table` is written in a `TableFormat`.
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
from .rendering import TEMPLATE_DIR, natural_sort_key, plotly_script_path, template_environment
from .summary_wording import (
    basis_phrase,
    coverage_phrase,
    describe_instruments,
    settings_change_phrases,
    state_text,
    state_with_marks,
    summaries_as_dict,
    summary_as_dict,
)
from .table_files import require_fits_workbook, write_csv, write_xlsx
from .table_rows import (
    SPANS_BY_NAME,
    PeriodOfPoint,
    column_kinds,
    load_profile_table,
    periods_table,
    samples_table,
    slices_table,
)
from .tables import MAX_DECIMALS, Batch, EnergyUnit, Table, TableFormat, split_column_names
from .translations import Language, Phrase, Translator, describe_flag, phrase, translator_for

__all__ = [
    "FIGURE_LABELS",
    "MAX_DECIMALS",
    "SPANS_BY_NAME",
    "TEMPLATE_DIR",
    "TOTAL_LABELS",
    "Batch",
    "ChartRun",
    "ChartSeries",
    "EnergyUnit",
    "Language",
    "PeriodOfPoint",
    "PeriodRow",
    "Phrase",
    "Table",
    "TableFormat",
    "Translator",
    "balance_as_dict",
    "balance_sentences",
    "balance_text",
    "balances_as_dict",
    "basis_phrase",
    "chart_time",
    "column_kinds",
    "coverage_phrase",
    "describe_flag",
    "describe_instruments",
    "figure_texts",
    "format_main_energy",
    "load_profile_table",
    "natural_sort_key",
    "period_table",
    "periods_table",
    "phrase",
    "plotly_script_path",
    "require_fits_workbook",
    "samples_table",
    "settings_change_phrases",
    "slices_table",
    "split_column_names",
    "state_text",
    "state_with_marks",
    "summaries_as_dict",
    "summary_as_dict",
    "template_environment",
    "totals_texts",
    "translator_for",
    "write_csv",
    "write_xlsx",
]
