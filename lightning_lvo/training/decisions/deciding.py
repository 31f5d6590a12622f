"""From the state of a run to its report and its plan."""

from dataclasses import replace

import numpy as np

from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.report import LabelReport, build_report
from lightning_lvo.tasks import EntryTask
from lightning_lvo.training.data.train_data import TrainData
from lightning_lvo.training.decisions.entry_rule import entry_plan
from lightning_lvo.training.decisions.new_labels import with_consensus
from lightning_lvo.training.decisions.rule import Plan, Policy, RuleInput
from lightning_lvo.training.decisions.run_report import pooled_result
from lightning_lvo.training.decisions.run_state import State
from lightning_lvo.training.decisions.views import Scored


def decide(
    data: TrainData, state: State, scored: Scored | None, options: Options, policy: Policy
) -> tuple[LabelReport, Plan]:
    """``scored`` is the latest view. Algorithm 1 stands on that alone."""
    labels = data.labels
    epoch = state.last_pass[0]
    strata = labels.task.strata(data.codes)
    whole, ids = data.labels_at(np.arange(len(labels))), labels.samples.lasting_ids()
    posterior = state.views.pooled() if options.uses_noise_model else None
    if posterior is None:
        assert scored is not None
        report = build_report(scored.detection.moved(scored.rows, len(labels)), whole, ids)
        if not scored.detection.informative:
            return report, replace(
                state.plan, mode="uninformative", reason="the embeddings say nothing about the labels"
            )
        return report, policy.plan(report, None, strata, epoch, state.n_views)

    is_estimated = options.noise_rate is None
    is_understated = state.memorizing and state.views.fixed is None
    report = build_report(pooled_result(posterior, data, options.noise_rate, is_understated), whole, ids)
    if isinstance(labels.task, EntryTask):
        return report, entry_plan(policy, report, posterior.stats if is_estimated else None, data, epoch)

    run = RuleInput(posterior.stats, state.views.fixed_share(), state.memorizing) if is_estimated else None
    plan = policy.plan(report, run, strata, epoch, state.n_views)
    if labels.samples.annotations is not None and not policy.idle_plan(epoch):
        plan = with_consensus(plan, report, labels.samples.annotations)
    return report, plan
