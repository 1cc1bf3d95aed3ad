"""Finished runs as estimates for each combination of values, and as CSV files and a page."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from attrs import asdict, frozen

from overlay_agent.cli.tabular import write_csv
from sims.report.bundle import write_page
from sims.sweep.intervals import Estimate, estimate
from sims.sweep.journal import Summary
from sims.sweep.measures import MEASURES, flatten
from sims.sweep.study import Study

RUNS_CSV, MEANS_CSV, PLOTS = "runs.csv", "means.csv", "plots.html"

Finished = Mapping[str, Summary]


@frozen
class Point:
    """One combination of values. A measure that no run had is left out of `estimates`."""

    values: tuple[int | float | str, ...]
    runs: int
    estimates: Mapping[str, Estimate]


def points_of(study: Study, finished: Finished) -> list[Point]:
    groups: dict[tuple[int | float | str, ...], list[Summary]] = {}
    for run in study.runs:
        groups.setdefault(tuple(each.shown for each in run.varied), []).append(finished[run.key])
    return [
        Point(
            values,
            len(summaries),
            {
                measure.key: estimate(figures, measure.most)
                for measure in MEASURES
                if (figures := [each for each in map(measure.of, summaries) if each is not None])
            },
        )
        for values, summaries in groups.items()
    ]


def study_to_json(study: Study, finished: Finished) -> dict[str, Any]:
    return {
        "title": study.title,
        "keys": study.keys,
        "points": [asdict(point) for point in points_of(study, finished)],
    }


def write_results(out: Path, kind: str, studies: Sequence[Study], finished: Finished) -> None:
    keys = list(dict.fromkeys(key for study in studies for key in study.keys))
    _write_table(
        out / RUNS_CSV,
        keys,
        (
            {"seed": run.scenario.seed}
            | {measure.key: _tidy(measure.of(finished[run.key])) for measure in MEASURES}
            | dict(flatten(finished[run.key]))
            | {each.key: each.shown for each in run.varied}
            for study in studies
            for run in study.runs
        ),
    )
    _write_table(
        out / MEANS_CSV,
        keys,
        (
            dict(zip(study.keys, point.values, strict=True)) | {"runs": point.runs} | _columns(point)
            for study in studies
            for point in points_of(study, finished)
        ),
    )
    scenario = studies[0].runs[0].scenario
    measures = [{"key": each.key, "title": each.title, "unit": each.unit} for each in MEASURES]
    write_page(
        out / PLOTS,
        title=f"{scenario.name} · overlay-agent {kind}",
        body="sweep.html",
        scripts=("sweep.js",),
        data={
            "kind": f"overlay-agent {kind}",
            "name": scenario.name,
            "description": scenario.description,
            "studies": [study_to_json(study, finished) | {"measures": measures} for study in studies],
        },
    )


def _columns(point: Point) -> dict[str, float | None]:
    return {
        measure.key + suffix: _tidy(getattr(point.estimates.get(measure.key), part, None))
        for measure in MEASURES
        for part, suffix in (("mean", ""), ("low", "_low"), ("high", "_high"))
    }


def _tidy(number: float | None) -> float | None:
    return None if number is None else round(number, 4)


def _write_table(path: Path, first: Sequence[str], records: Iterable[Mapping[str, object]]) -> None:
    records = list(records)
    header = list(dict.fromkeys([*first, *(name for record in records for name in record)]))
    with path.open("w", encoding="utf-8", newline="") as file:
        write_csv(file, [header, *([record.get(name) for name in header] for record in records)])
