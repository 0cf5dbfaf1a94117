"""The verdict, the accuracy to expect, and the page in a real browser."""

import json
from dataclasses import replace

import numpy as np
import pytest
from browser import find_browser, opened
from walk import Walk

from nfisam_ros import Settings
from nfisam_ros.cli.main import main
from nfisam_ros.io.logs import read_log, write_log
from nfisam_ros.io.parameter_files import read_parameter_file
from nfisam_ros.mapper import Mapper
from nfisam_ros.report.coverage import Coverage

HOSTILE = "</script><img src=x onerror=alert(1)>&amp;<b>%{x}$js"
WALK = Walk(seconds=50, rate=24, climb=1.5)
needs_browser = pytest.mark.skipif(not find_browser(), reason="there is no Chromium on the PATH")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A1 has a hostile id, and is behind a wall from the left of the room."""
    folder, log = tmp_path_factory.mktemp("report"), WALK.log("range")
    log.ranges = [
        replace(each, beacon_id=HOSTILE, distance=each.distance + 1.5 * (WALK.path(each.stamp)[0] < 3))
        if each.beacon_id == "A1"
        else each
        for each in log.ranges
    ]
    log.beacons = {HOSTILE if name == "A1" else name: place for name, place in log.beacons.items()}
    write_log(log, folder / "log")
    survey = f"beacons.file={folder / 'log' / 'beacons.csv'}"
    assert not main(["solve", str(folder / "log"), "--out", str(folder / "run"), "--samples", "200", "--set", survey])
    return folder / "run"


def test_the_verdict_names_the_beacon_behind_a_wall_and_where_from(run):
    headline, wall = json.loads((run / "report.json").read_text())["verdict"]
    assert "6 of 6" in headline and wall.startswith(f"Beacon {HOSTILE} is likely behind a wall") and "about 1." in wall
    assert float(wall.partition("near (")[2].partition(",")[0]) < 3 and (run / "report.html").stat().st_size < 6e6


@needs_browser
@pytest.mark.parametrize("width", [1200, 390])
def test_the_page_draws_with_no_error_and_no_network_and_an_id_stays_text(run, width, tmp_path):
    with opened(run / "report.html", width) as (page, complaints):
        assert page.evaluate("document.documentElement.scrollWidth") <= width and not page.locator("img").count()
        assert HOSTILE in page.locator("#rows td:first-child").all_text_contents()
        assert HOSTILE[:24] in page.locator("#map .textpoint").all_text_contents()
        assert page.locator("#chosen option:checked").text_content() == HOSTILE[:40]
        assert page.locator("#in-time .point").count() > 100 and page.locator("#coverage .hm image").count() == 1
        page.locator("#frame").fill("0")
        assert (
            page.locator("#moment").text_content().startswith("after") and not page.locator("#map .textpoint").count()
        )
        page.locator("#rows tr").first.click()
        assert page.locator("#chosen option:checked").text_content() == "A0" and page.locator("#error .js-line").count()
        (tmp_path / "learned.yaml").write_text(page.locator("#parameters").text_content())
        if width > 1000:
            page.locator("#turn").click()
            page.wait_for_selector("#space canvas")
        assert not complaints
    assert Settings().with_values(read_parameter_file(tmp_path / "learned.yaml")).range.sigma == pytest.approx(
        0.08, 0.3
    )


def test_a_mappers_checkpoint_gives_a_report_that_tells_of_two_sides(tmp_path, capsys):
    assert not main(["simulate", "--world", "corridor", "--poses", "30", "--out", str(tmp_path / "log")])
    log, mapper = (
        read_log(tmp_path / "log"),
        Mapper(Settings().with_values({"beacons.z": [0.0], "beacons.offsets": [0.0]})),
    )
    for _ in mapper.replay(log.odometry, log.ranges, 5):
        pass
    mapper.save(tmp_path / "run.npz")
    capsys.readouterr()
    assert not main(["report", str(tmp_path / "run.npz")])
    printed, page = capsys.readouterr().out, (tmp_path / "run.html").read_text()
    assert printed.startswith("The map is not finished") and "either side of the path" in printed
    data = json.loads(page.partition('type="application/json">')[2].partition("</script>")[0])
    assert sum(each["readings"] for each in data["beacons"]) == mapper.counts().ranges_used
    assert main(["report", str(tmp_path / "log" / "ranges.csv")]) == 2 and "ranges.csv" in capsys.readouterr().err


def test_the_accuracy_is_the_closed_form_and_a_further_beacon_goes_where_there_is_none():
    angles = np.arange(6) * np.pi / 3
    ring = np.column_stack([10 * np.cos(angles), 10 * np.sin(angles), 0 * angles, 0 * angles])
    coverage = Coverage(ring, np.zeros((1, 2)), sigma=0.1, reach=30.0)
    # Each of n beacons round a place gives half of 1 / sigma squared to each axis.
    np.testing.assert_allclose(coverage.errors_at(np.array([[0.0, 0.0], [100.0, 0.0]])), [0.2 / 6**0.5, np.inf])
    lopsided = Coverage(ring[[2, 3, 4]], np.array([[12.0, 0.0]]), sigma=0.1, reach=30.0).suggestion()
    assert lopsided.x > 0 and lopsided.after < lopsided.before
