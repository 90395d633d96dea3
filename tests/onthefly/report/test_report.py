"""The report, in a real browser, and its plots from Python."""

import json
import re
import shutil
import subprocess

import numpy as np
import pytest

import onthefly
from onthefly import report
from onthefly.cli.main import main
from tests.support.boxes import lattice, write_gadget
from tests.support.runs import analyze

PROBE = """<script>onload = () => document.body.replaceChildren(JSON.stringify({
    title: document.title, heading: document.querySelector("h1").textContent,
    parameters: document.querySelector("pre").textContent,
    plots: [...document.images].map(image => [image.alt, image.naturalWidth]),
    tags: [...new Set([...document.querySelectorAll("*")].map(node => node.localName))],
    scripts: document.scripts.length, fetched: performance.getEntriesByType("resource").length,
    overflow: document.documentElement.scrollWidth > innerWidth,
}).replace(/[^ -%'-;=?-~]/g,
    c => "\\\\u" + c.charCodeAt().toString(16).padStart(4, "0")))</script>"""


def titles(page):
    return re.findall("<h2>(.*?)</h2>", page.read_text())


@pytest.mark.long
def test_the_page_in_a_browser_shows_every_plot_and_the_user_s_text_as_text(run, tmp_path):
    browser = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    )
    if browser is None:
        pytest.skip("Chromium is not installed")
    name = '<b onload="x">&amp; é $\\frac{$ <script>'
    copy = shutil.copytree(run.directory, tmp_path / name)
    with (copy / "params.toml").open("a") as file:
        file.write("# </pre><img src=x>\n")
    assert main(["report", str(copy), "--to", str(tmp_path / "page.html")]) == 0
    (tmp_path / "probed.html").write_text((tmp_path / "page.html").read_text() + PROBE)
    options = [
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    options += ["--disable-background-networking", "--window-size=500,900", "--dump-dom"]
    command = [browser, *options, (tmp_path / "probed.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=300, check=True).stdout
    page = json.loads(re.search("<body>(.*)</body>", shown, re.S)[1])
    assert page["title"] == page["heading"] == name
    assert page["parameters"] == (copy / "params.toml").read_text()
    assert [width > 500 for _, width in page["plots"]] == [True] * 12
    assert (page["scripts"], page["fetched"], page["overflow"], "b" in page["tags"]) == (
        1,
        0,
        False,
        False,
    )


def test_the_run_wrote_it_and_its_plots_show_its_numbers(run):
    assert len(titles(run.directory / "report.html")) == 12
    k, power = report.power_spectrum(run).axes[0].lines[0].get_data()
    np.testing.assert_array_equal(
        [k, power], [run.power_spectrum(0.0)[name] for name in ("k", "power")]
    )
    trees = run.trees()
    largest = np.argmax(trees["Mass"] * (trees["Snapshot"] == 11))
    dots = report.merger_tree(run, "halos").axes[0].collections[1].get_offsets()
    assert len(dots) == len(trees.traverse(largest))
    with_orphans, without, *_ = (
        line.get_ydata() for line in report.galaxy_clustering(run).axes[0].lines
    )
    assert np.nanmean(with_orphans[:6]) > np.nanmean(without[:6])
    assert np.isfinite(report.sky_map(run, 1).axes[0].images[0].get_array()).mean() > 0.7


@pytest.mark.long
def test_a_partial_run_has_the_trees_so_far_and_needs_no_snapshot(run, tmp_path):
    late = shutil.ignore_patterns(
        "trees", "snapshots", "summary.json", "report.html", "z0.0*", "checkpoints"
    )
    copy = shutil.copytree(run.directory, tmp_path / "out", ignore=late)
    assert main(["report", str(copy)]) == 0
    assert titles(copy / "report.html") == titles(run.directory / "report.html")[:-2]
    assert "10 of 12 epochs" in (copy / "report.html").read_text()


def test_what_was_off_is_left_out_and_what_is_empty_is_drawn(tmp_path, capsys):
    snapshots = [write_gadget(tmp_path / f"{z}.hdf5", lattice(8, 10.0), 10.0, z) for z in (1, 0)]
    on, off = {"enabled": True}, {"enabled": False}
    empty = analyze(tmp_path / "empty", snapshots, galaxies={"hod": {}, "sham": {}}, report=on)
    assert len(titles(empty.directory / "report.html")) == 9
    bare = analyze(tmp_path / "bare", snapshots, halos=off, report=on)
    assert titles(bare.directory / "report.html") == ["Matter and halos", "Power spectrum"]
    assert "no report" not in capsys.readouterr().err
    (tmp_path / "begun").mkdir()
    shutil.copy(bare.directory / "params.toml", tmp_path / "begun")
    assert "No epoch" in report.write_report(onthefly.open(tmp_path / "begun")).read_text()
    assert main(["report", str(tmp_path)]) == 2
