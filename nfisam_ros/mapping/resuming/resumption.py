"""A checkpoint's run and today's parameters become a run that can go on.

Under the same parameters it goes on as if it had never stopped. A difference amends the newest solution. The readings
before that could only be solved again as they were taken, so it becomes the journal's first snapshot.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from nfisam_ros.frontend.chain import survey_prior
from nfisam_ros.frontend.input_checks import InputChecks
from nfisam_ros.frontend.latents import given_mounting
from nfisam_ros.frontend.roster import KnownBeacon, any_surveyed, beacon_variable
from nfisam_ros.graph import se2
from nfisam_ros.graph.factors import Prior
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.state.beacons import BeaconState
from nfisam_ros.mapping.checkpoint import Run, SavedSettings
from nfisam_ros.mapping.integrity.monitor import Monitor
from nfisam_ros.mapping.journal import NOW, Repair
from nfisam_ros.mapping.resuming.format_1 import guess_settings, with_given_mountings
from nfisam_ros.mapping.resuming.refusal import Refusal
from nfisam_ros.mapping.resuming.sensors import as_saved, mounting_pins
from nfisam_ros.mapping.resuming.survey import moved_entry, overlay
from nfisam_ros.mapping.solution import Setup
from nfisam_ros.settings import Settings

_START_COVARIANCE = np.diag([5.0, 5.0, 0.1]) ** 2
"""Of the first pose, once a survey places the map. It is far wider than the survey, and narrow enough to be linear."""
_TYING_BEACONS = 12
"""So many tie the map to the survey at once. Each of the others does when it is next heard."""
_OF_THE_READINGS = "range.", "odometry.", "sensor.", "tags.", "beacons.", "start."
"""These parameters say what the readings mean."""


def resume(run: Run, setup: Setup) -> None:
    """Changes the run in place. Raises `Refusal`."""
    current, roster = run.smoother.current, run.intake.roster
    if current.chain.length:
        if run.saved is None:
            posterior = current.solver.posterior
            chain = with_given_mountings(current.chain, roster.heard, setup.settings, posterior)
            run.smoother = run.smoother.closed(replace(current, chain=chain))
            run.saved = guess_settings(setup.settings, dict(setup.listed), chain, posterior)
        setup = _reconciled(run, setup, run.saved)
    else:
        _check_afresh(run, set())
    run.intake.resume(setup.settings)
    roster.listed = setup.listed
    for solution in run.smoother.solutions:
        solution.solver.settings = setup.settings
    run.monitor.recall(run.smoother.current.chain.rejected_entries, setup.listed)


def _reconciled(run: Run, setup: Setup, saved: SavedSettings) -> Setup:
    """Returns what to go on with."""
    (wanted, listed, _), then, old = setup, saved.settings, saved.listed
    posterior, chain, intake = run.smoother.current.solver.posterior, run.smoother.current.chain, run.intake
    if wanted.start.pose != then.start.pose and not any_surveyed(listed) and not any_surveyed(old):
        raise Refusal(f"start.pose is {list(wanted.start.pose)}, but the run began at {list(then.start.pose)}")
    settings, pins = as_saved(wanted, then, posterior.recent)
    placing = overlay(old, listed, chain, posterior)
    unlisted = [each for each in intake.roster.heard if each not in listed and not wanted.beacons.map_unlisted]
    mended, sensors = {*placing.agreeing, *placing.restarted}, run.smoother.sensors(Setup(settings, listed))
    remounted = {
        each: known
        for each in chain.mountings
        if each not in (*placing.restarted, *unlisted, *(chain.rejected_entries - mended))
        and given_mounting(wanted, known := listed.get(each, KnownBeacon())) != sensors.given(each)
    }
    # A leaf can hold no further prior, so an open beacon whose mounting is now given begins anew.
    still_open = [
        each
        for each, known in remounted.items()
        if chain.mountings[each].variables
        and posterior.beacon_states.get(beacon_variable(each)) is not BeaconState.SETTLED
        and given_mounting(wanted, known) != (None, None)
    ]
    settled = {each: known for each, known in remounted.items() if each not in still_open}
    pins += mounting_pins(sensors, wanted, settled, posterior.recent)
    # What an earlier survey said of a beacon has become part of the map.
    inherited = {
        each: replace(
            moved_entry(known, placing.new_T_old), height=None, offset=None, height_sigma=0.0, offset_sigma=0.0
        )
        for each, known in old.items()
        if known.position and each in intake.roster.heard and each not in unlisted
        if not listed.get(each, KnownBeacon()).position
    }
    listed, restarted = {**listed, **inherited}, [*placing.restarted, *sorted(still_open)]
    if not (pins or restarted or unlisted or listed != old or _meaning(settings) != _meaning(then)):
        return Setup(settings, listed)

    retired = [Repair("retire", NOW, each) for each in (*restarted, *unlisted)]
    readmitted = [Repair("readmit", NOW, each) for each in placing.agreeing]
    run.smoother = run.smoother.repaired([*retired, *readmitted])
    if placing.new_T_old is not None:
        _move(run, placing.new_T_old, None if any_surveyed(old) else _START_COVARIANCE)
    _tie(run, pins, {each: listed[each] for each in placing.agreeing if each not in restarted}, mended)
    _check_afresh(run, {*mended, *restarted, *unlisted})
    if anew := [each for each in restarted if each not in unlisted]:
        intake.report.warn(f"These beacons begin anew from today's survey and parameters: {', '.join(anew)}.")
    if unlisted:
        intake.report.warn(f"These beacons are no longer listed, and leave the map: {', '.join(unlisted)}.")
    for beacon_id in unlisted:
        intake.forget_beacon(beacon_id)
    return Setup(settings, listed)


def _meaning(settings: Settings) -> dict[str, object]:
    """The beacons in a file count by what it lists, and not by its name."""
    values = settings.as_written()
    return {name: values[name] for name in values if name.startswith(_OF_THE_READINGS) and name != "beacons.file"}


def _move(run: Run, new_T_old: Array, start_covariance: Array | None) -> None:
    smoother, solver = run.smoother, run.smoother.current.solver.copy()
    solver.move(new_T_old, start_covariance)
    run.smoother = replace(
        smoother, current=replace(smoother.current, solver=solver), path=smoother.path.moved(new_T_old)
    )
    run.pose = None if run.pose is None else se2.compose(new_T_old, run.pose)
    run.intake.move_hints(new_T_old)
    x, y, yaw = new_T_old
    run.intake.report.warn(
        f"The map moved into the survey's frame, by ({x:.2f}, {y:.2f}) m and {math.degrees(yaw):.1f} degrees."
    )


def _tie(run: Run, pins: list[Prior], agreeing: Mapping[str, KnownBeacon], mended: set[str]) -> None:
    """Add what is now given, and the new entries that fit the map."""
    current, tying = run.smoother.current, list(agreeing)[:: len(agreeing) // _TYING_BEACONS + 1]
    priors = [survey_prior(each, agreeing[each]) for each in tying]
    with_prior = current.chain.with_prior.union(prior.variable for prior in priors)
    chain = replace(current.chain, with_prior=with_prior, rejected_entries=current.chain.rejected_entries - mended)
    current = current.with_factors([*priors, *pins], chain) if pins or priors else replace(current, chain=chain)
    run.smoother = run.smoother.closed(current)


def _check_afresh(run: Run, mended: set[str]) -> None:
    """Other parameters may have mended any fault. Only the suspects stay that a repair still holds for."""
    intake, rejected = run.intake, run.smoother.current.chain.rejected_entries
    intake.report.faults, intake.selection.checks = {}, InputChecks(intake.report)
    run.monitor = Monitor(beacons=run.monitor.beacons.repaired_only(rejected, mended))
    for beacon_id in mended:
        intake.selection.prone_to_freeze.pop(beacon_id, None)
