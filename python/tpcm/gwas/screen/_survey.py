"""All that the omnibus method takes from whole passes over the files, for several traits at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tpcm._checks import Array
from tpcm._runtime import make_run
from tpcm.gwas._analysis import Analysis
from tpcm.gwas.schedule._passes import sharing
from tpcm.gwas.screen._background import Background, find_markers, fit_background
from tpcm.gwas.screen._lasso import Lasso, Screening, fit_lassos
from tpcm.gwas.screen._leads import choose_leads, score_leads


class Survey(NamedTuple):
    lasso: Lasso
    background: Background
    leads: Array


def _lassos(analyses: Sequence[Analysis]) -> list[Lasso]:
    stored = [analysis.store.get("screen", Lasso) for analysis in analyses]
    screenings = [
        Screening(analysis.screened.panel, analysis.cohort, np.arange(len(analysis.cohort.samples)))
        for analysis, piece in zip(analyses, stored, strict=True)
        if piece is None
    ]
    fitted = iter(fit_lassos(screenings, analyses[0].jobs))
    return [
        (piece or analysis.store.put("screen", [next(fitted)]))[0]
        for analysis, piece in zip(analyses, stored, strict=True)
    ]


def _backgrounds(analyses: Sequence[Analysis], lassos: Sequence[Lasso]) -> list[Background]:
    for analysis, lasso in zip(analyses, lassos, strict=True):
        analysis.memory.check_background(len(lasso.places))
    backgrounds, run = {}, make_run(analyses[0].jobs.threads)
    for numbers in sharing([analysis.screened.panel for analysis in analyses]):
        markers = find_markers(analyses[numbers[0]].screened, analyses[numbers[0]].cohort, run)
        for number in numbers:
            analysis, places = analyses[number], lassos[number].places
            analysis.note(f"Fitting the background to the lasso's {len(places):,} variants.")
            backgrounds[number] = fit_background(analysis.screened, analysis.cohort, places, markers, run)
    return [backgrounds[number] for number in range(len(analyses))]


def survey(analyses: Sequence[Analysis]) -> list[Survey]:
    analyses[0].note("Screening for causes with a lasso.")
    jobs, lassos = analyses[0].jobs, _lassos(analyses)
    backgrounds = _backgrounds(analyses, lassos)
    scores = score_leads(
        [analysis.screened.panel for analysis in analyses],
        [analysis.cohort for analysis in analyses],
        backgrounds,
        jobs,
    )
    return [
        Survey(
            lasso,
            background,
            choose_leads(analysis.screened, analysis.cohort, background, lasso.places, each, jobs.threads),
        )
        for analysis, lasso, background, each in zip(analyses, lassos, backgrounds, scores, strict=True)
    ]
