"""Builds the report of a run from its state, and applies the rule to it."""

from dataclasses import replace

from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.report import LabelReport, build_report
from lightning_lvo.tasks import Labels
from lightning_lvo.training.data.train_data import TrainData
from lightning_lvo.training.decisions.new_labels import with_consensus
from lightning_lvo.training.decisions.rule import Plan, Policy, RuleInput, is_strong
from lightning_lvo.training.decisions.run_report import pooled_result
from lightning_lvo.training.decisions.run_state import State
from lightning_lvo.training.decisions.views import Scored


def decide(
    data: TrainData, state: State, scored: Scored | None, options: Options, policy: Policy
) -> tuple[LabelReport, Plan]:
    """Return the report of the run so far, and the plan for the labels that training gets next.

    Args:
        data: The training rows and their labels.
        state: The run's views, up to and with this pass.
        scored: This pass's own view, if it has one. It is used where nothing is pooled, as under Algorithm 1.
        options: The filter's options.
        policy: The user's settings for the rule.
    """
    labels, epoch = data.labels, state.last_pass[0]
    posterior = state.views.pooled() if options.uses_noise_model else None
    fixed = state.views.fixed
    if fixed is not None and labels.samples.teaching.any() and is_strong(fixed.stats):
        # A network that trains on the decisions scores those rows better than the rest, so they test it unfairly.
        posterior = fixed
    run = None
    if posterior is None:
        assert scored is not None
        result = scored.detection.moved(scored.rows, len(labels))
    else:
        result = pooled_result(posterior, data, options.noise_rate, state.memorizing and state.views.fixed is None)
        if options.noise_rate is None:
            is_calibrated = result.review is not None and result.review.count.interval is not None
            run = RuleInput(posterior.stats, state.views.fixed_share(), state.memorizing, is_calibrated)
    current = Labels(labels.samples.corrected, labels.classes, labels.task)
    is_judged = (data.codes >= 0) & ~labels.trusted
    report = build_report(result, current, labels.samples.lasting_ids(), is_judged=is_judged)
    if not result.informative:
        return report, replace(state.plan, mode="uninformative", reason="the embeddings say nothing about the labels")
    plan = policy.plan(report, run, data, epoch, state.n_views)
    if labels.samples.annotations is not None and posterior is not None and not policy.idle_plan(epoch):
        plan = with_consensus(plan, report, labels.samples.annotations)
    return report, plan
