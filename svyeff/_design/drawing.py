"""What the user says of the drawing, and of the population that intervals are about."""

from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np

from svyeff._base import Array, Messages, SvyeffError, counted, require_choice
from svyeff._design.joint_probs import JointProbs, require_same_probs
from svyeff._design.variance import Sampling

About = Literal["population", "superpopulation"]


def with_sample_size(sampling: Sampling, fixed_size: Any, messages: Messages) -> Sampling:
    if fixed_size is None:
        return sampling
    if not isinstance(fixed_size, int | np.bool_ | np.integer) or fixed_size not in (0, 1):
        raise SvyeffError(
            f"fixed_size={fixed_size!r} must be True, False for Poisson sampling, or left out."
        )
    if fixed_size:
        return replace(sampling, sample_size="fixed")
    if sampling.replicates is not None:
        messages.warn(
            "fixed_size=False is not used, since the repweights alone decide the variance. They "
            "allow for a random size only if they were made to. Leave fixed_size out."
        )
        return sampling
    # Units that enter independently owe nothing to their strata.
    stages = [sampling.stages[0].unstratified(), *sampling.stages[1:]]
    return replace(
        sampling,
        sample_size="random",
        stages=stages,
        with_fpc=sampling.with_fpc and stages,
        pooled_strata=sampling.strata(None),
    )


def with_joint_probs(sampling: Sampling, probs: Array, fixed_size: Any, about: Any) -> Sampling:
    others = {
        "fpc": sampling.with_fpc is not None,
        "repweights": sampling.replicates is not None,
        "about='superpopulation'": about == "superpopulation",
    }
    if clash := next((name for name, is_given in others.items() if is_given), None):
        raise SvyeffError(
            f"joint_probs gives the whole variance for this very population, so it does not go "
            f"with {clash}. Leave one of them out."
        )
    require_same_probs(probs, sampling.weights)
    joint = JointProbs.of(probs, bool(fixed_size))
    if fixed_size is None:
        sampling = with_sample_size(sampling, not joint.is_independent, Messages())
    return replace(sampling, joint=joint)


def with_about(sampling: Sampling, about: Any, messages: Messages) -> Sampling:
    if about is None and sampling.joint is None:
        return sampling
    require_choice("about", "population" if about is None else about, get_args(About))
    if about == "superpopulation":
        if sampling.replicates is not None and sampling.with_fpc:
            raise SvyeffError(
                "about='superpopulation' cannot take an fpc out of the repweights. Leave out "
                "about, or the fpc if the replicates were made without it."
            )
        first = sampling.stages[0]
        without_fpc = replace(first, fraction=np.broadcast_to(0.0, len(first.stratum)))
        return replace(sampling, finite=False, stages=[without_fpc])
    if sampling.with_fpc:
        return sampling
    if sampling.replicates is not None:
        raise SvyeffError(
            "about='population' cannot put each unit's 1 - probability into the repweights. If "
            "they were made with an fpc, give that too. Otherwise leave about out, or describe "
            "the strata and PSUs in their place."
        )
    _require_true_weights(sampling.weights[sampling.weights > 0], messages)
    first = sampling.stages[0].with_own_probs(sampling.weights)
    return replace(sampling, finite=True, stages=[first])


def _require_true_weights(w: Array, messages: Messages) -> None:
    if not (below := int((w < 1 - 1e-6).sum())):
        return
    facts = (
        "about='population' needs weights that are 1 / probability, but the weight is under 1 in "
        + counted(below, "row")
    )
    if w.mean() < 1.01 or 2 * below > len(w):
        raise SvyeffError(f"{facts}, as after rescaling. Give the original ones, or an fpc.")
    messages.warn(f"{facts}. They are taken as certain to be drawn.")
