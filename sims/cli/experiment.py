"""`overlay-agent experiment`."""

from typing import Any

import click

from sims.cli.studies import StudyOptions, carry_out, study_options


@click.command()
@study_options
def command(**flags: Any) -> None:
    """Compare role policies and traversal methods, as RFC 5780 §2.3 asks.

    Supernodes are chosen with no test, by discovery, by measurement, and by both. Paths are relayed only,
    or opened by plain punching, by prediction, and by birthday probing. SCENARIO (home by default) gives the
    population. Each run is 100 peers for 6 minutes unless --peers and --duration say otherwise.
    """
    from sims.sweep.experiment import plan_experiment

    options = StudyOptions(**flags)
    carry_out("experiment", plan_experiment(options.scenario, options.fixed(), options.seed_list()), options)
