"""What is said at the end of a run in which training never went without a flagged label."""

from lightning_lvo.exceptions import warn
from lightning_lvo.training.decisions.run_state import State
from lightning_lvo.training.runs.progress_bars import say
from lightning_lvo.training.settings import Settings


def tell_why_idle(settings: Settings, state: State, interval: int | None, has_changes: bool) -> None:
    """``has_changes`` if the last pass planned some, which came too late."""
    policy = settings.policy
    if not state.last_pass:
        schedule = f"every_n_train_steps={interval}" if interval else f"every_n_epochs={policy.every_n_epochs}"
        warn(
            f"Training ended before LVOCallback's first pass, so no label was checked ({schedule}). Lower that, or "
            "train for longer."
        )
    elif policy.action != "flag" and (has_changes or state.plan.mode == "warm-up"):
        cause = f"start_epoch={policy.start_epoch} is too late" if policy.start_epoch else "no epoch followed its pass"
        warn(
            f"LVOCallback changed no label during training, since {cause}. Its report is valid. To train on "
            "cleaned labels, use `every_n_train_steps`, more epochs, a pretrained model, or `features`."
        )
    elif policy.action != "flag" and settings.verbose:
        say("LVO: no label was masked or changed during training, since too few looked clearly wrong")
