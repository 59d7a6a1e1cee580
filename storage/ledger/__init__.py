"""The ledger: one answer for a point and a period, from any stores, backups and archives, and from InfluxDB.

Every command, page and document takes its totals, its rows and its state from a `Ledger`, and adds up nothing itself.

A source gives a `PointReader` for each stay of a point at a site. `StoreSource` does so for a store or an archive, and
`BucketSource` for InfluxDB. Where the readers of a point overlap, `divide_time` gives each moment to one of them, as a
`Piece`. The ledger joins the pieces into a `Summary` or into rows, and counts the time between them as missing.
`find_problems` gives the state, and a `SettingsBasis` says which settings the figures rest on.

A `BillingSource` has a utility's own meters. They have summaries and a part in balances, but no rows.

The ledger only reads, and always gives the figures as they were recorded or corrected.
"""

from .billing_source import BillingSource, BillingSummary
from .customer_terms import CustomerTerms, find_customer
from .ledger import Ledger, PointSelection
from .readers import Piece
from .settings_basis import SettingsBasis, SettingsChange, SetupRun, find_settings_change
from .site_selection import SiteChoice, choose_site
from .site_summaries import PointSummaries, point_problems, read_summaries
from .state import LiveState, Problem, breached_limits, find_problems, needs_attention
from .store_reader import StoreReader
from .store_source import StoreSource
from .summary import Summary

__all__ = [
    "BillingSource",
    "BillingSummary",
    "CustomerTerms",
    "Ledger",
    "LiveState",
    "Piece",
    "PointSelection",
    "PointSummaries",
    "Problem",
    "SettingsBasis",
    "SettingsChange",
    "SetupRun",
    "SiteChoice",
    "StoreReader",
    "StoreSource",
    "Summary",
    "breached_limits",
    "choose_site",
    "find_customer",
    "find_problems",
    "find_settings_change",
    "needs_attention",
    "point_problems",
    "read_summaries",
]
