"""The plot of a light cone's sky."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from nbody.arrays import Array
from onthefly.catalogs import Run
from onthefly.report.canvas import new_figure, say_empty

_PIXELS = 300
_WIDEST_FIELD = 45.0  # degrees from its middle; a wider one is shown on the whole sky


def sky_map(run: Run, cone: int | None = None) -> Figure | None:
    """The particles that have crossed a light cone, by default the first, by direction."""
    folders = sorted(run.directory.glob(f"lightcone/{'*' if cone is None else cone}/maps"))
    if not folders or not (files := sorted(folders[0].glob("*.fits"))):
        return None
    import healpy
    from astropy.io import fits

    settings = run.parameters["lightcone"][int(folders[0].parent.name)]
    ra, dec, extent = _directions(settings)
    nside, counts = settings["nside"], np.zeros(ra.shape)
    pixels = healpy.ang2pix(nside, np.nan_to_num(ra), np.nan_to_num(dec), lonlat=True)
    for path in files:
        with fits.open(path, memmap=True) as file:
            counts += file[1].data["COUNT"][pixels]
    figure, axes = new_figure(has_bar=extent is not None)
    seen = np.isfinite(ra) & (counts > 0)
    if seen.any():
        image = np.log10(np.where(seen, counts, np.nan) / counts[seen].mean())
        low, high = np.percentile(image[seen], [0.5, 99.7])
        shown = axes.imshow(image, origin="lower", cmap="magma", vmin=low, vmax=high, extent=extent)
        where = "horizontal" if extent is None else "vertical"
        figure.colorbar(
            shown, orientation=where, fraction=0.046, pad=0.04, label="log count over the mean"
        )
    else:
        say_empty(axes, "No particle has crossed")
    if extent is None:
        axes.set_axis_off()
        figure.subplots_adjust(left=0.04)
    else:
        axes.set(xlabel="degrees from the middle of the field", ylabel="degrees")
    axes.set_title(f"Light cone {folders[0].parent.name}, to z = {settings['max_redshift']:g}")
    return figure


def _directions(cone: dict[str, Any]) -> tuple[Array, Array, tuple[float, ...] | None]:
    """The RA and Dec of each pixel, or NaN; and the extent, unless it is all the sky."""
    steps = (np.arange(_PIXELS) + 0.5) * 2 / _PIXELS - 1
    (left, right), (bottom, top) = cone["ra_range"], cone["dec_range"]
    width = (right - left) % 360 or 360
    if cone["half_angle"] <= _WIDEST_FIELD:
        reach, (x, y, z) = cone["half_angle"], cone["direction"]
        ra, dec = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
    elif max(width, top - bottom) <= _WIDEST_FIELD:
        reach = 0.55 * max(width, top - bottom)
        ra, dec = np.radians([left + width / 2, (bottom + top) / 2])
    else:  # Mollweide's projection, with RA 0 in the middle and rising to the left
        across, up = np.meshgrid((np.arange(2 * _PIXELS) + 0.5) / _PIXELS - 1, np.arcsin(steps))
        longitude = np.where(np.abs(across) <= np.cos(up), -180 * across / np.cos(up), np.nan)
        return longitude % 360, np.degrees(np.arcsin((2 * up + np.sin(2 * up)) / np.pi)), None
    west, north = np.meshgrid(*[np.tan(np.radians(reach) * steps)] * 2)
    ahead, z = np.cos(dec) - north * np.sin(dec), np.sin(dec) + north * np.cos(dec)
    longitude, latitude = ra - np.arctan2(west, ahead), np.arctan2(z, np.hypot(west, ahead))
    return np.degrees(longitude) % 360, np.degrees(latitude), (-reach, reach) * 2
