"""The list of products. The driver, the estimates, the reader and `--overwrite` go through it."""

from importlib import import_module

from onthefly.io.format import DRIVER_FILES, HOOK_TABLES
from onthefly.products.declaration import Product, TreeSource

# Defaults are settled, and hooks are called, in this order.
_FOLDERS = (
    "snapshots",
    "matter_power",
    "fof",
    "halos",
    "subsamples",
    "trees",
    "associations",
    "clumps",
    "subhalos",
    "mocks",
    "lightcone",
    "lensing",
)

PACKAGES = [f"onthefly.products.{folder}" for folder in _FOLDERS]
PRODUCTS: list[Product] = [
    product for package in PACKAGES for product in import_module(f"{package}.product").PRODUCTS
]


def file_patterns() -> list[str]:
    """Regular expressions for every path in an output directory that is the run's own."""
    return [*DRIVER_FILES, *(pattern for product in PRODUCTS for pattern in product.files)]


def epoch_folders() -> list[str]:
    """The folders that have a file for each epoch."""
    return list(dict.fromkeys(product.folder for product in PRODUCTS if product.folder))


def tree_sources() -> dict[str, TreeSource]:
    """The kinds of tree, by name. The later that one comes, the more it resolves."""
    return {product.trees.folder: product.trees for product in PRODUCTS if product.trees}


def galaxy_models() -> dict[str, Product]:
    """What `onthefly mock` can make, by name."""
    return {product.table.rpartition(".")[2]: product for product in PRODUCTS if product.made_from}


def switch_for(folder: str, group: str | None = None) -> str:
    """How to turn on what writes a folder, or a group of its files."""
    if folder == HOOK_TABLES:
        return "a hook that stores it then, with onthefly.store_table"
    writers = [product for product in PRODUCTS if product.folder == folder]
    switches = [product.switch for product in writers if group in (None, *product.groups)]
    return switches[0] if switches else "a product that writes it"
