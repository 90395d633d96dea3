"""The whole schema of a parameter file, put together from the general tables and the products'."""

import typing
from importlib import import_module
from importlib.util import find_spec

from pydantic import create_model

from onthefly.config.schema import Parameters, in_file_order
from onthefly.config.values import Table
from onthefly.registry import PACKAGES

_MODULES = [f"{package}.parameters" for package in PACKAGES]
_PRODUCTS_TABLES = [import_module(name).Tables for name in _MODULES if find_spec(name)]

# pydantic lists the fields of the last base first.
RunParameters: type[Parameters] = create_model(
    "RunParameters", __base__=(*_PRODUCTS_TABLES[::-1], Parameters), __module__=__name__
)


def all_tables() -> dict[str, type[Table]]:
    """The class of every table, by its dotted name."""
    return _tables_in(RunParameters, in_file_order(RunParameters.model_fields), "")


def _tables_in(model: type[Table], names: list[str], prefix: str) -> dict[str, type[Table]]:
    tables: dict[str, type[Table]] = {}
    for name in names:
        annotation = model.model_fields[name].annotation
        kind = (*typing.get_args(annotation), annotation)[0]
        if isinstance(kind, type) and issubclass(kind, Table):
            tables[prefix + name] = kind
            tables |= _tables_in(kind, list(kind.model_fields), f"{prefix}{name}.")
    return tables
