"""Groups of flags that a command takes together, and that its --help lists under a heading of their own."""

import copy
import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any, NamedTuple, get_args

Command = Callable[..., None]


class FlagGroup(NamedTuple):
    """A heading, and the annotation of each flag by the name of its argument."""

    heading: str
    flags: Mapping[str, Any]


def with_flag_groups(
    *groups: FlagGroup, collect: Callable[[dict[str, Any]], object] = dict
) -> Callable[[Command], Command]:
    """Give a command these flags. It gets those that were given as its argument `flags`, which `collect` makes."""
    annotations = {name: option for group in groups for name, option in group.flags.items()}
    headings = {name: group.heading for group in groups for name in group.flags}

    def decorate(command: Command) -> Command:
        def with_flags(**arguments: Any) -> None:
            given = {name: value for name in annotations if (value := arguments.pop(name, None)) is not None}
            command(**arguments, flags=collect(given))

        # typer finds the flags in the signature and the annotations, and the help in the docstring.
        parameters = [item for item in inspect.signature(command).parameters.values() if item.name != "flags"]
        kind = parameters[0].kind
        parameters += [
            inspect.Parameter(name, kind, default=None, annotation=under_heading(headings[name], option))
            for name, option in annotations.items()
        ]
        with_flags.__name__ = command.__name__
        with_flags.__doc__ = command.__doc__
        with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        setattr(with_flags, "__signature__", inspect.Signature(parameters))  # noqa: B010 (pyright refuses to assign it)
        return with_flags

    return decorate


def under_heading(heading: str, annotation: Any) -> Any:
    """Return a copy of an option's annotation that --help lists under this heading."""
    kind, option = get_args(annotation)
    option = copy.copy(option)
    option.rich_help_panel = heading
    return Annotated[kind, option]
