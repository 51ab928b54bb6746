"""A study's report."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from .._estimate import Estimate
from .._validation.frames import as_table
from ..estimation._rounds.campaign import Campaign
from ..reporting._evidence import Request, StudyRecord
from ..reporting._write import render
from . import _tables

_OPTIONS = "validation", "base", "title", "groups", "tolerance"


def write_study_report(
    campaign: Campaign,
    estimate: Estimate,
    draw: Callable[[Any], Any],
    path: str | os.PathLike[str],
    options: dict[str, Any],
) -> None:
    """Write the report of the study's proxy, with its rounds."""
    if unknown := options.keys() - set(_OPTIONS):
        raise TypeError(f"report takes the options {', '.join(_OPTIONS)}; got {min(unknown)!r}.")
    told = campaign.runs.told()
    X = np.vstack([campaign.added.X, campaign.scenarios[told.scenario]])
    record = StudyRecord(
        history=_tables.history(campaign),
        budget=campaign.budget,
        spent=campaign.spent,
        done=campaign.done,
        may_share_paths=campaign.runs.may_share_paths(),
        seed=campaign.entropy,
        draw=draw,
    )
    request = Request(
        campaign.proxy(),
        as_table(campaign.scenarios, campaign.names),
        campaign.measure,
        fitting=(X, np.append(campaign.added.value, told.value)),
        estimate=estimate,
        scenario_weight=campaign.weights,
        study=record,
        **options,
    )
    render(path, request)
