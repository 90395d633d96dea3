"""The plot of a light cone's sky."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from nbody.kernels.arrays import Array
from onthefly.reading.run import Run
from onthefly.report.canvas import new_figure, say_empty

_PIXELS = 300
_WIDEST_FIELD = 45.0  # degrees from its middle; a wider one is shown on the whole sky


def sky_map(run: Run, cone: int | None = None) -> Figure | None:
    """Plot the particles that have crossed a light cone, by direction.

    Parameters
    ----------
    run : Run
        An opened run.
    cone : int, optional
        The default is the first.

    Returns
    -------
    matplotlib.figure.Figure or None
        None if the run lacks the product.
    """
    numbers = range(len(run.parameters.get("lightcone", ()))) if cone is None else [cone]
    cone, files = next(((n, maps) for n in numbers if (maps := run.lightcone_maps(n))), (0, []))
    if not files:
        return None
    from astropy.io import fits

    settings = run.parameters["lightcone"][cone]
    pixels, is_sky, extent = field_pixels(settings)
    counts = np.zeros(pixels.shape)
    for path in files:
        with fits.open(path, memmap=True) as file:
            counts += file[1].data["COUNT"][pixels]
            nearest = round(file[1].header["Z_MIN"], 9)
    seen = is_sky & (counts > 0)
    image = np.log10(np.where(seen, counts, np.nan) / (counts[seen].mean() if seen.any() else 1))
    figure = draw_field(image, extent, "log count over the mean", "No particle has crossed")
    depth = settings["max_redshift"]
    figure.axes[0].set_title(f"Light cone {cone}, from z = {nearest:.3g} to {depth:g}")
    return figure


def field_pixels(cone: dict[str, Any]) -> tuple[Array, Array, tuple[float, ...] | None]:
    """For a picture of a cone's field: its RING pixels, which of them are sky, and its extent."""
    import healpy

    ra, dec, extent = _directions(cone)
    pixels = healpy.ang2pix(cone["nside"], np.nan_to_num(ra), np.nan_to_num(dec), lonlat=True)
    return pixels, np.isfinite(ra), extent


def draw_field(image: Array, extent: tuple[float, ...] | None, label: str, if_empty: str) -> Figure:
    """Such a picture, which is NaN where there is nothing."""
    figure, axes = new_figure(has_bar=extent is not None)
    if (seen := np.isfinite(image)).any():
        low, high = np.percentile(image[seen], [0.5, 99.7])
        shown = axes.imshow(image, origin="lower", cmap="magma", vmin=low, vmax=high, extent=extent)
        where = "horizontal" if extent is None else "vertical"
        figure.colorbar(shown, orientation=where, fraction=0.046, pad=0.04, label=label)
    else:
        say_empty(axes, if_empty)
    if extent is None:
        axes.set_axis_off()
        figure.subplots_adjust(left=0.04)
    else:
        axes.set(xlabel="degrees from the middle of the field", ylabel="degrees")
    return figure


def _directions(cone: dict[str, Any]) -> tuple[Array, Array, tuple[float, ...] | None]:
    """The RA and Dec of each pixel, or NaN; and the extent, unless it is all the sky."""
    steps = (np.arange(_PIXELS) + 0.5) * 2 / _PIXELS - 1
    (left, right), (bottom, top) = cone["ra_range"], cone["dec_range"]
    width = (right - left) % 360 or 360
    if cone["half_angle"] <= _WIDEST_FIELD:
        reach, (x, y, z) = cone["half_angle"], cone["direction"]
        ra = np.arctan2(y, x)
        dec = np.arctan2(z, np.hypot(x, y))
    elif max(width, top - bottom) <= _WIDEST_FIELD:
        reach = 0.55 * max(width, top - bottom)
        ra, dec = np.radians([left + width / 2, (bottom + top) / 2])
    else:  # Mollweide's projection, with RA 0 in the middle and rising to the left
        across, up = np.meshgrid((np.arange(2 * _PIXELS) + 0.5) / _PIXELS - 1, np.arcsin(steps))
        longitude = np.where(np.abs(across) <= np.cos(up), -180 * across / np.cos(up), np.nan)
        return longitude % 360, np.degrees(np.arcsin((2 * up + np.sin(2 * up)) / np.pi)), None
    west, north = np.meshgrid(*[np.tan(np.radians(reach) * steps)] * 2)
    ahead = np.cos(dec) - north * np.sin(dec)
    z = np.sin(dec) + north * np.cos(dec)
    longitude = ra - np.arctan2(west, ahead)
    latitude = np.arctan2(z, np.hypot(west, ahead))
    return np.degrees(longitude) % 360, np.degrees(latitude), (-reach, reach) * 2
