"""All parameters and all columns, put together from the general tables and the products'."""

import typing
from importlib import import_module
from importlib.util import find_spec

from pydantic import create_model

from onthefly.config.schema import Parameters, in_file_order
from onthefly.config.values import Table
from onthefly.io.columns import ColumnTable
from onthefly.registry import PACKAGES

_NAMES = [f"{package}.schema" for package in PACKAGES]
_SCHEMAS = [import_module(name) for name in _NAMES if find_spec(name)]
_PRODUCTS_TABLES = [schema.Tables for schema in _SCHEMAS if hasattr(schema, "Tables")]

# pydantic lists the fields of the last base first.
RunParameters: type[Parameters] = create_model(
    "RunParameters", __base__=(*_PRODUCTS_TABLES[::-1], Parameters), __module__=__name__
)


def all_tables() -> dict[str, type[Table]]:
    """The class of every table, by its dotted name."""
    return _tables_in(RunParameters, in_file_order(RunParameters.model_fields), "")


def all_columns() -> dict[str, ColumnTable]:
    """Every product's tables of columns, by their headings in the manual."""
    return {heading: table for schema in _SCHEMAS for heading, table in schema.COLUMNS.items()}


def _tables_in(model: type[Table], names: list[str], prefix: str) -> dict[str, type[Table]]:
    tables: dict[str, type[Table]] = {}
    for name in names:
        annotation = model.model_fields[name].annotation
        kind = (*typing.get_args(annotation), annotation)[0]
        if isinstance(kind, type) and issubclass(kind, Table):
            tables[prefix + name] = kind
            tables |= _tables_in(kind, list(kind.model_fields), f"{prefix}{name}.")
    return tables
