"""For whom, where and by whom a point is measured, as the documents show it."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, ValidationError, model_validator

from ..common.toml_files import Table, explain, read_toml

_Text = Annotated[str | int, AfterValidator(str)]  # a serial number is often written without quotes


class Details(Table):
    name: _Text = ""
    address: _Text = ""
    place: _Text = ""  # where on the premises
    operator: _Text = ""  # who hands the document over
    # Only in the protocol of a meter check.
    number: _Text = ""
    meter: _Text = ""
    serial: _Text = ""
    tester: _Text = ""
    equipment: _Text = ""

    @model_validator(mode="before")
    @classmethod
    def _released_key(cls, given: Any) -> Any:
        if isinstance(given, dict) and isinstance(given.get("customer"), str | int) and "name" not in given:
            return {"name" if key == "customer" else key: value for key, value in given.items()}
        return given


class Customer(Details):
    points: dict[str, Details] = Field(default_factory=dict, max_length=10_000)  # what differs for one of them

    def at(self, point: str) -> Details:
        own = self.points.get(point, Details())
        return Details(**self.model_dump(exclude={"points"}) | own.model_dump(exclude_unset=True))

    @classmethod
    def read(cls, path: Path) -> Self:
        """The file has the keys by themselves, or under [customer] as a site file does."""
        document = read_toml(path)
        table = document.get("customer")
        try:
            return cls.model_validate(table if isinstance(table, dict) else document)
        except ValidationError as error:
            raise explain(path, cls, error) from None
