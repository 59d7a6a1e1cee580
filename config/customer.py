"""The table [customer]: for whom, where and by whom a point is measured, as the documents show it."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, ValidationError, model_validator

from ..common.toml_files import TomlTable, explain_validation_error, read_toml
from ..models.key_scope import CustomerIdentity

_Text = Annotated[str | int, AfterValidator(str)]  # a serial number is often written without quotes


class CustomerDetails(TomlTable):
    """The names and addresses at the head of a document."""

    name: CustomerIdentity[_Text] = ""
    address: CustomerIdentity[_Text] = ""
    place: _Text = ""  # where on the premises
    operator: _Text = ""  # who hands the document over
    # For the protocol of a meter check. The number and the serial also go into the file for billing.
    number: CustomerIdentity[_Text] = ""
    meter: _Text = ""
    serial: CustomerIdentity[_Text] = ""
    tester: _Text = ""
    equipment: _Text = ""

    @model_validator(mode="before")
    @classmethod
    def _accept_old_name_key(cls, data: Any) -> Any:
        """Read `customer` as `name`, since released files use that key."""
        if isinstance(data, dict) and isinstance(data.get("customer"), str | int) and "name" not in data:
            return {"name" if key == "customer" else key: value for key, value in data.items()}
        return data

    def overridden_by(self, customers: "CustomerSettings | None", site: str, point: str) -> Self:
        """Return these details with what a file of customers says instead. It may name a point as SITE/POINT."""
        if customers is None:
            return self
        key = f"{site}/{point}" if f"{site}/{point}" in customers.points else point
        return self.model_copy(update=customers.for_point(key).model_dump(exclude_defaults=True))


class CustomerSettings(CustomerDetails):
    """The table [customer]: the details for the whole site, and what differs for single points."""

    points: dict[str, CustomerDetails] = Field(default_factory=dict, max_length=10_000)  # what differs for one of them

    def for_point(self, point: str) -> CustomerDetails:
        """Return the site's details, with what a point's own table overrides."""
        overrides = self.points.get(point, CustomerDetails())
        return CustomerDetails(**self.model_dump(exclude={"points"}) | overrides.model_dump(exclude_unset=True))

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read a TOML file that has the keys by themselves, or under [customer] as a site file does."""
        document = read_toml(path)
        table = document.get("customer")
        try:
            return cls.model_validate(table if isinstance(table, dict) else document)
        except ValidationError as error:
            raise explain_validation_error(path, cls, error) from None
