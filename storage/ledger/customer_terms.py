"""What a site file says about its customer: the contracts, the address and the balances."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from pydantic import ValidationError

from ...common.errors import InputError
from ...common.toml_files import read_toml
from ...config import BalanceSettings, CustomerDetails, CustomerSettings, Site
from ...models.operation.figures import Contract


class CustomerTerms(NamedTuple):
    """What a site file says about the customer. It holds only for time that was recorded under that site's name."""

    site: str
    contracts: dict[str, Contract]  # by point
    customer: CustomerSettings
    balances: dict[str, BalanceSettings]

    @classmethod
    def from_site(cls, site: Site) -> "CustomerTerms":
        """Take the contracts, the customer and the balances from a loaded site file."""
        contracts = {name: site.contract(name) or Contract() for name in site.points}
        return cls(site.general.name, contracts, site.customer, site.balances)

    @classmethod
    def from_archived_file(cls, path: Path) -> "CustomerTerms":
        """Read the terms from the site file of an archive.

        Only these keys are read, since the others may name files of the box, and since the environment must not replace
        any.
        """
        document = read_toml(path)
        try:
            contracts = {name: Contract(**point.get("contract", {})) for name, point in document["points"].items()}
            balances = {name: BalanceSettings(**table) for name, table in document.get("balances", {}).items()}
            return cls(document["site"]["name"], contracts, CustomerSettings(**document.get("customer", {})), balances)
        except (ValidationError, KeyError, TypeError, AttributeError):
            raise InputError(f"{path}: is no site file; use the archive as `heatclamp finish` wrote it") from None

    def contract(self, site: str, point: str) -> Contract | None:
        """Return the contract of a point, or None if these terms are of another site or lack the point."""
        return self.contracts.get(point) if site == self.site else None


def find_customer(all_terms: Iterable[CustomerTerms], site: str, point: str) -> CustomerDetails:
    """Return a point's customer by the first terms of its site that name any."""
    customers = (terms.customer for terms in all_terms if terms.site == site and terms.customer != CustomerSettings())
    return next(customers, CustomerSettings()).for_point(point)
