import re
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nbody import Cosmology, InputError
from nbody.initial.spectrum import eisenstein_hu
from onthefly.config.schema import Parameters
from onthefly.driver.plan import plan_analysis, plan_run
from onthefly.io.output import Output
from onthefly.parameters.manual import columns_page, commented_file, parameters_page
from onthefly.parameters.reader import known_keys, read_parameters
from tests.support.boxes import HUBBLE, OMEGA_M, lattice, write_gadget
from tests.support.runs import ROOT

BOX = {"box": {"size": 50, "particles_per_side": 10}}
EARLY = "initial.redshift=49"
CONE = "lightcone={observer=[0,0,0], max_redshift=0.2}"


def plan(*changes, tables=BOX):
    return plan_run(read_parameters(tables, changes))


def test_defaults_are_resolved_and_the_written_file_repeats_them():
    first = plan(CONE, "output.redshifts=abacussummit").parameters
    assert (first.gravity.softening, first.gravity.softening_max) == (5 / 40, 1.5)
    assert len(first.output.redshifts) == 33
    assert plan(
        tables=tomllib.loads(Output(first.as_tables()).parameters_as_toml)
    ).parameters.as_tables() == (first.as_tables())


def test_settings_are_toml_or_plain_text():
    parameters = plan(
        CONE,
        "gravity.accuracy=high",
        "output.redshifts=[0, 2, 1.0, 2]",
        "output.snapshots=1",
        "output.directory=2024",
        "lightcone.nside=8",
        "lightcone.0.half_angle = 30",
        "halos.enabled=false",
    ).parameters
    assert parameters.gravity.accuracy == "high"
    assert (parameters.output.redshifts, parameters.output.snapshots) == ((2, 1, 0), (1,))
    assert parameters.output.directory == "2024"
    assert (parameters.lightcone[0].nside, parameters.lightcone[0].half_angle) == (8, 30)
    assert not parameters.trees.enabled


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (["gravity.softning=1"], "unknown key gravity.softning (did you mean gravity.softening?)"),
        (["box.seed=1"], "did you mean initial.seed?"),
        (["cosmolgy.h=0.7"], "did you mean cosmology?"),
        (["box.size=big"], "box.size must be a valid number, not 'big'"),
        (["box.size=true"], "box.size must be a valid number"),
        (["box.size=nan"], "box.size must be a finite number"),
        (["box.size=-1"], "box.size must be greater than 0"),
        (["box.particles_per_side=7.5"], "box.particles_per_side must be a valid integer"),
        (["box=3"], "box must be a table"),
        (["box={}"], "box.size and box.particles_per_side must be given"),
        (["cosmology.h=67"], "cosmology.h must be less than or equal to 2"),
        (["cosmology.omega_smooth=0.5"], "omega_smooth must be less than"),
        (["cosmology.wa=1.5"], "w0 + cosmology.wa must be negative"),
        (["gravity.accuracy=best"], "'fast', 'standard', 'precise' or 'high'"),
        (["gravity.softening_max=20"], "gravity.softening_max: a comoving softening of 20"),
        ([EARLY, "output.redshifts=[60, 0]"], "has 60, which is before the start at redshift 49"),
        (["output.redshifts=[0.5001, 0.5004]"], "share the file name z0.500"),
        (["output.redshifts=[-1]"], "must be greater than -1"),
        (["output.redshifts=[]"], "no end"),
        (["output.redshifts=summit"], "abacussummit"),
        (["subsamples.fraction_a=0.95"], "more than 1"),
        (["initial.file=absent.hdf5"], "absent.hdf5: no such file"),
        (["initial.power_spectrum=absent.txt"], "absent.txt: no such file"),
        (["lightcone.nside=4"], "lightcone.0.observer is required"),
        ([CONE, "lightcone.nside=48"], "power of two"),
        ([CONE, "lightcone.observer=[1, 2]"], "list of 3 numbers"),
        ([EARLY, CONE, "lightcone.max_redshift=70"], "the run goes from redshift 49 to 0"),
        ([EARLY, CONE, "output.redshifts=1"], "the run goes from redshift 49 to 1"),
        (["gravity"], "expected section.key=value"),
        (["box.size.x=1"], "not a key of a table"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        plan(*changes)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_in_any_marked_encoding_with_paths_relative_to_themselves(tmp_path, encoding):
    text = '# Größe\r\n[initial]\r\nfile = "../départ ics.hdf5"\r\n'
    (tmp_path / "p.toml").write_bytes(text.encode(encoding))
    expected = tmp_path.parent.resolve() / "départ ics.hdf5"
    assert read_parameters(tmp_path / "p.toml").initial.file == str(expected)


def test_unreadable_files_are_explained(tmp_path):
    for content, cause in ((b"[box\n", "not valid TOML.*line 1"), (b"\n# \xe9\n", "line 2.*UTF-8")):
        (tmp_path / "p.toml").write_bytes(content)
        with pytest.raises(InputError, match=cause):
            read_parameters(tmp_path / "p.toml")


def test_a_table_keeps_its_amplitude_unless_sigma8_is_given(tmp_path):
    linear, k = eisenstein_hu(Cosmology(sigma8=0.6)), np.geomspace(1e-3, 20, 600)
    np.savetxt(
        tmp_path / "pk", np.column_stack([k, linear(k) * Cosmology().growth(a=0.5).first ** 2])
    )
    table = [f"initial.power_spectrum={tmp_path}/pk", "initial.power_spectrum_redshift=1"]
    for more, sigma8 in (([], 0.6), (["cosmology.sigma8=0.9"], 0.9)):
        first = plan(*table, *more)
        assert first.source.spectrum.sigma8 == pytest.approx(sigma8, rel=1e-3)
        assert first.physics.cosmology.sigma8 == pytest.approx(sigma8, rel=1e-3)
        again = plan(tables=first.parameters.as_tables())
        np.testing.assert_array_equal(again.source.spectrum.power, first.source.spectrum.power)
    with pytest.raises(InputError, match=r"needs 12\.57 to 87\.06"):
        plan(*table, "box.size=0.5")


def test_a_table_s_own_redshift_counts_unless_another_is_given(tmp_path):
    k = np.geomspace(1e-3, 20, 600)
    power = eisenstein_hu(Cosmology())(k) * Cosmology(radiation=True).growth(a=1 / 50).first ** 2
    heading = "Matter power spectrum P(k) at redshift z=49\n1:k (h/Mpc)  2:P (Mpc/h)^3"
    np.savetxt(tmp_path / "pk.dat", np.column_stack([k, power]), header=heading)
    table = f"initial.power_spectrum={tmp_path}/pk.dat"
    assert plan(table).physics.cosmology.sigma8 == pytest.approx(Cosmology.sigma8, rel=1e-3)
    assert plan(table, "initial.power_spectrum_redshift=0").physics.cosmology.sigma8 < 0.03


def test_integers_single_values_and_the_home_directory(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "p.toml").write_text('box.size = 5\noutput.redshifts = 1\ninitial.file = "~/a b"')
    clean = {"box": {"size": 5.0}, "output": {"redshifts": [1.0]}}
    expected = read_parameters(clean | {"initial": {"file": str(tmp_path / "a b")}})
    assert read_parameters("~/p.toml") == expected


def test_a_header_overrides_the_defaults_but_not_the_user(tmp_path):
    mass = [0, 27.746 * (OMEGA_M - 0.004) * 8, 0, 0, 0, 0]
    file = write_gadget(tmp_path / "ics.hdf5", lattice(5, 10), 10.0, 9.0, MassTable=mass)
    tables = {"initial": {"file": file}}
    cosmology = plan(tables=tables).physics.cosmology
    assert (cosmology.omega_m, cosmology.omega_smooth, cosmology.h) == (OMEGA_M, 0.004, HUBBLE)
    overridden = plan("cosmology.h=0.6", tables=tables)
    assert overridden.physics.cosmology.h == 0.6
    assert overridden.notes[1:] == ["cosmology.h = 0.6 is used; the header has 0.7"]
    for setting, cause in {
        "cosmology.omega_m=0.25": "density parameter of 0.296",
        "box.size=20": "box.size is 20",
        "initial.redshift=49": "initial.redshift is 49",
    }.items():
        with pytest.raises(InputError, match=cause):
            plan(setting, tables=tables)


def test_snapshots_that_cannot_be_analysed_together(tmp_path):
    def snapshot(name, side, redshift, **header):
        return write_gadget(tmp_path / name, lattice(side, 10), 10.0, redshift, **header)

    first = snapshot("a", 4, 1.0)
    for other, cause in (
        (snapshot("b", 4, 1.0002), "both at z1.000"),
        (snapshot("c", 5, 0.0), "particle count"),
        (snapshot("d", 4, 0.0, MassTable=[0, 1e-6]), "set initial.length_unit"),
    ):
        with pytest.raises(InputError, match=cause):
            plan_analysis(read_parameters({}), [first, other])


VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=4), inner),
    max_leaves=4,
)


@pytest.mark.long
@settings(max_examples=400, deadline=None, derandomize=True)
@given(key=st.sampled_from(known_keys()), value=VALUES)
def test_any_value_is_refused_by_name_or_survives_being_written_and_read(key, value):
    section, _, name = key.partition(".")
    tables = {"lightcone": {"observer": [0, 0, 0], "max_redshift": 1}}
    tables[section] = {**tables.get(section, {}), name: value} if name else value
    refusal = None
    try:
        parameters = read_parameters(tables)
    except InputError as error:
        refusal = str(error)
    if refusal:
        assert section in refusal
    else:
        again = read_parameters(tomllib.loads(Output(parameters.as_tables()).parameters_as_toml))
        assert again.as_tables() == parameters.as_tables()


@settings(max_examples=200, deadline=None, derandomize=True)
@given(key=st.sampled_from(known_keys()) | st.text("box.0=", max_size=9), text=st.text(max_size=9))
def test_no_setting_causes_a_traceback(key, text):
    try:
        outcome = read_parameters(BOX, [f"{key}={text}"])
    except InputError as error:
        outcome = error
    assert isinstance(outcome, Parameters) or len(str(outcome)) > 10


def test_the_manual_is_the_schema_s_and_explains_every_key():
    assert (ROOT / "docs/parameters.md").read_text() == parameters_page()
    assert (ROOT / "docs/columns.md").read_text() == columns_page()
    unexplained = re.findall(r"^\| `(\w+)` \|[^|]*\|  \|$", parameters_page(), re.M)
    assert set(unexplained) == {"enabled"}


@pytest.mark.long
def test_the_commented_file_works_as_it_stands_and_with_any_key_set():
    text = commented_file()
    assert plan_run(read_parameters(tomllib.loads(text))).physics.box.particle_count == 40**3
    everything = tomllib.loads(re.sub("^# ", "", text, flags=re.M))
    named = set(known_keys()) - {key.rpartition(".")[0] for key in known_keys()}
    assert len(re.findall(r"^(?:# )?\w+ = ", text, re.M)) == len(named)
    del everything["initial"]["file"], everything["initial"]["white_noise"]
    assert plan_run(read_parameters(everything)).parameters.galaxies.enabled == [
        "sham",
        "hod",
        "lrg",
        "elg",
        "qso",
    ]
