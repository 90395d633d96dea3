"""Which products are on, once each has said what it needs."""

from onthefly.config.schema import Parameters
from onthefly.products.declaration import Product
from onthefly.registry import PRODUCTS


def products_on(parameters: Parameters) -> list[Product]:
    """Those that are to be written."""
    return [product for product in PRODUCTS if product.is_on(parameters)]


def with_switches(asked: Parameters) -> Parameters:
    """Switch on what the products need, and then settle the defaults that they left open."""
    parameters = asked
    for product in reversed(PRODUCTS):  # one needs only those before it
        if product.is_on(parameters):
            needed = {table: {"enabled": True} for table in product.needs(parameters)}
            parameters = parameters.changed(**needed)
    for product in PRODUCTS:
        parameters = product.settled(parameters, asked)
    return parameters
