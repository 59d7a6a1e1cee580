"""Read a utility's export of its billing meters: a number, a time and an energy register, long or wide.

`read_billing_export` gives a `BillingSource` for the ledger. Tables, numbers, units and times are read as for logs, and
what stays in doubt is raised as OpenQuestions.
"""

from .export import read_billing_export
from .layout import BillingOptions

__all__ = ["BillingOptions", "read_billing_export"]
