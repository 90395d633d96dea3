"""The program in which CAMB runs: a request comes in as JSON, and its answer goes out likewise.

It has a process of its own, because its Fortran may stop or crash on an odd cosmology, and
because its OpenMP threads would hang a later fork.
"""

import json
import sys
from collections import Counter
from typing import Any


def parameters_of(request: dict[str, Any]) -> Any:
    """CAMB's, with A_s = 2e-9."""
    import camb

    h = request["h"]
    masses = Counter(request["masses"])
    share = request["share_of_massive"]
    parameters = camb.CAMBparams(WantCls=False, DoLensing=False)
    parameters.set_cosmology(
        H0=100 * h,
        ombh2=request["omega_b"] * h**2,
        omch2=request["omega_cold"] * h**2,
        mnu=0.0,
        num_massive_neutrinos=0,
        nnu=request["n_eff"],
        TCMB=request["temperature"],
    )
    if masses:
        parameters.share_delta_neff = False
        parameters.omnuh2 = request["omega_smooth"] * h**2
        parameters.num_nu_massive = masses.total()
        parameters.nu_mass_eigenstates = len(masses)
        parameters.num_nu_massless = request["n_eff"] - share * masses.total()
        parameters.nu_mass_numbers = list(masses.values())
        parameters.nu_mass_degeneracies = [share * count for count in masses.values()]
        total = sum(request["masses"])
        parameters.nu_mass_fractions = [mass * count / total for mass, count in masses.items()]
    if (request["w0"], request["wa"]) != (-1, 0):
        parameters.set_dark_energy(w=request["w0"], wa=request["wa"], dark_energy_model="ppf")
    parameters.InitPower.set_params(As=2e-9, ns=request["n_s"], nrun=request["running"])
    return parameters


def answer(request: dict[str, Any]) -> dict[str, list[float]]:
    """The spectrum today, and at the request's redshift."""
    import camb

    parameters = parameters_of(request)
    (least, most) = request["range"]
    redshifts = sorted({0.0, request["redshift"]}, reverse=True)
    if amplitude := request["nonlinear_with"]:
        parameters.InitPower.As = amplitude
        parameters.NonLinearModel.set_params("mead2020")
    parameters.set_matter_power(
        redshifts, kmax=1.1 * most * request["h"], nonlinear=bool(amplitude), silent=True
    )
    kinds = dict.fromkeys(("var1", "var2"), request["matter"])
    k, listed, power = camb.get_results(parameters).get_matter_power_spectrum(
        least, most, request["rows"], **kinds
    )
    rows = {round(z, 4): row.tolist() for z, row in zip(listed, power, strict=True)}
    return {"k": k.tolist(), "today": rows[0], "then": rows[round(request["redshift"], 4)]}


if __name__ == "__main__":
    print(f"\n{json.dumps(answer(json.load(sys.stdin)))}")
