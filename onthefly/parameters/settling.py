"""Hand the parameters to each product, which fills in its defaults and checks them."""

from collections.abc import Iterable

from nbody.stepper import Physics
from onthefly.config.schema import Parameters
from onthefly.products.declaration import Product
from onthefly.products.forecast import Forecast
from onthefly.registry import PRODUCTS


def products_on(parameters: Parameters) -> list[Product]:
    """The products that are to be written."""
    return [product for product in PRODUCTS if product.is_on(parameters)]


def without_steps(parameters: Parameters, notes: list[str]) -> Parameters:
    """Switch off what cannot be made from snapshots alone."""
    for product in PRODUCTS:
        parameters = product.without_steps(parameters, notes)
    return parameters


def settle_products(asked: Parameters, physics: Physics, notes: list[str]) -> Parameters:
    """Switch on what the products need, fill in their defaults, and check them."""
    parameters = asked
    for product in reversed(PRODUCTS):  # one needs only those before it
        if product.is_on(parameters):
            needed = {table: {"enabled": True} for table in product.needs(parameters)}
            parameters = parameters.changed(**needed)
    for product in PRODUCTS:
        parameters = product.settled(parameters, asked)
    # All products, since a user's hook may need one that is off.
    return fitted_and_checked(PRODUCTS, parameters, physics, notes)


def fitted_and_checked(
    products: Iterable[Product], parameters: Parameters, physics: Physics, notes: list[str]
) -> Parameters:
    """The parameters once each product has fitted its defaults to the box, and checked them."""
    for product in products:
        parameters = product.fitted(Forecast(parameters, physics))
        product.check(Forecast(parameters, physics), notes)
    return parameters
