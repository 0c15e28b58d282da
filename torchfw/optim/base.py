"""What SFW and ProjectedSGD share: groups, checks around a step, statistics and state."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..constraints import Constraint
from ..constraints.builtin import BuiltIn
from ..vectors.numerics import full_precision, has_values, on_host
from . import checkpoint, statistics
from .alerts import (
    gradient_peaks,
    report_strays,
    require_finite_gradients,
    warn_of_default_size,
    warn_of_replaced_choices,
    warn_of_skips,
)
from .feasibility import FeasibilityCheck
from .flat_param import FlatParam
from .group import SIZED_AS, Group, check_group, size_signature
from .options import (
    DEFAULT_SET,
    check_keys,
    check_numbers,
    distinct_names,
    group_label,
    naming,
    tensor_names,
)
from .sharding import refuse_joint_set_under_zero
from .threads import safe_after_fork

_SIZE_CHECK_PERIOD = 250  # steps between two looks at whether a set of the default size binds


class ConstrainedOptimizer(torch.optim.Optimizer):
    has_gap: ClassVar[bool] = False

    def __init__(self, params: Any, defaults: dict[str, Any]) -> None:
        self._cache: dict[int, Group] = {}
        super().__init__(params, defaults)

    def _advance(self, groups: list[Group], closure: Callable[[], Any] | None, loss: Any) -> None:
        """Move the active tensors of every group."""
        raise NotImplementedError

    def _check_support(self, options: dict[str, Any], constraint: BuiltIn | None) -> None:
        """Raise ValueError if this optimizer cannot serve the group."""

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        options = self.param_groups.pop()  # until it has passed
        index = len(self.param_groups)
        with naming(group_label(options, index)):
            check_keys(options, [*self.defaults, "params", "param_names"])
            check_numbers(options)
            constraint = check_group(options, index)
            self._check_support(options, constraint)
            if constraint is not None:
                refuse_joint_set_under_zero(constraint)
        options.update(
            {checkpoint.FORMAT_KEY: checkpoint.FORMAT, SIZED_AS: size_signature(constraint)}
        )
        self.param_groups.append(options)

    def _groups(self) -> list[Group]:
        for index, options in enumerate(self.param_groups):
            if index not in self._cache or not self._cache[index].is_current(options, self.state):
                self._drop(index)  # first, so that the state is never in memory twice
                # Ordinary tensors, even if the first caller is an evaluation in inference mode.
                with torch.inference_mode(False), torch.no_grad():
                    self._cache[index] = Group(options, index, self._names()[index], self.state)
        return [self._cache[index] for index in range(len(self.param_groups))]

    def _drop(self, index: int) -> None:
        if (group := self._cache.pop(index, None)) and has_values(group.table):
            warn_of_skips([group])  # which on a device may still be waiting

    def _names(self) -> list[list[str]]:
        """For each group, its tensors' names. No two tensors have the same."""
        groups = self.param_groups
        named = (zip(tensor_names(g, i), g["params"], strict=True) for i, g in enumerate(groups))
        names = iter(distinct_names(itertools.chain.from_iterable(named)))
        return [[next(names) for _ in group["params"]] for group in groups]

    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        """Take one step. A `closure` recomputes the loss and its gradients, and is returned."""
        return self._step(closure)

    # The step is already fused or batched, and its bookkeeping is not for a compiler to trace.
    @torch._disable_dynamo
    def _step(self, closure: Callable[[], Any] | None) -> Any:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        with torch.no_grad(), torch._C._DisableAutocast(), safe_after_fork():
            groups = self._groups()
            for group in groups:
                group.begin_step()
            if self._only_primes(groups):
                for group in groups:
                    group.create_state(group.active, self.state)
                return loss
            for group in groups:
                if group.options["on_nonfinite"] == "raise":
                    require_finite_gradients(group)
            idle = self._admit_new_weights(groups)
            for group in groups:
                group.create_state(group.active, self.state)
                group.last_step.zero_()
            self._advance([group for group in groups if group.active], closure, loss)
            # Kernels and shards write past autograd, which must still notice.
            torch.autograd.graph.increment_version([p.param for g in groups for p in g.active])
            for group in groups:
                if group not in idle:
                    group.mark_checked()
            # On a device, looking would stall the step, so the warnings wait for `stats()`.
            on_cpu = [group for group in groups if on_host(group.table)]
            warn_of_skips(on_cpu)
            for group in on_cpu:
                if group.steps % _SIZE_CHECK_PERIOD == 0 and group.has_default_size():
                    warn_of_default_size(group, statistics.group_stats(group, 0, self.has_gap))
        return loss

    def _admit_new_weights(self, groups: list[Group]) -> list[Group]:
        """Check weights that this optimizer did not write. Return the groups left for later.

        Those are at lr = 0, where a step must change no weight: it only measures their radii.
        """
        checks, idle = [], []
        for group in groups:
            if params := group.unchecked():
                checks += _checks(group, params, enforce=group.lr_is_positive())
                idle += [] if group.lr_is_positive() else [group]
        report_strays(checks)
        for check in checks:
            check.commit(settle=check.enforce)
        return idle

    def _only_primes(self, groups: list[Group]) -> bool:
        """Whether this is the step, at lr = 0 on zero gradients, that only asks for state.

        Distributed checkpointing takes one before it saves or loads, and it must leave no trace.
        """
        if any(self.state.values()):
            return False
        if any(not has_values(group.table) or group.sgd.lr != 0 for group in groups):
            return False
        return not any(peak for group in groups for _, peak in gradient_peaks(group))

    def make_feasible(self) -> None:
        """Bring every trainable tensor into its set now, without a warning."""
        self._make_feasible(range(len(self.param_groups)))

    @torch.no_grad()
    def _make_feasible(self, indices: Iterable[int]) -> None:
        groups = self._groups()
        bounded = [groups[index] for index in indices if groups[index].constraint is not None]
        with full_precision():
            checks = [check for g in bounded for check in _checks(g, g.trainable(), enforce=True)]
            for check in checks:
                # Unless it moved something, a relative radius is left to the first step.
                check.commit(settle=bool(check.complaints))
        if any(check.complaints for check in checks):
            # Settled radii are state, and distributed checkpoints want that for all or for none.
            for group in groups:
                group.create_state(group.trainable(), self.state)

    @torch.no_grad()
    def exact_gap(self, *, weight_decay: bool = False) -> float:
        """The Frank-Wolfe gap of the present `.grad` at the present weights, by exact oracles.

        After a backward pass over all the data it certifies stationarity. It changes nothing.
        With `weight_decay`, the gradient of each group's decay is added, as a step would add it.
        """
        with full_precision():
            return sum((statistics.exact_gap(group, weight_decay) for group in self._groups()), 0.0)

    @torch.no_grad()
    def stats(self) -> list[dict[str, Any]]:
        """For each group: `name`, `gap`, `step_size`, `radius`, `norm_ratio` and `skipped`.

        Under `tensors` is the same for each tensor, by name. What does not apply is None.
        """
        groups = self._groups()
        warn_of_skips(groups)
        stats = [statistics.group_stats(g, index, self.has_gap) for index, g in enumerate(groups)]
        for group, entry in zip(groups, stats, strict=True):
            if group.has_default_size():
                warn_of_default_size(group, entry)
        return stats

    def named_parameters(self) -> Iterator[tuple[str, Tensor]]:
        """Every tensor, under the name that `stats` gives it."""
        for names, options in zip(self._names(), self.param_groups, strict=True):
            yield from zip(names, options["params"], strict=True)

    def state_dict(self) -> dict[str, Any]:
        def export(_: Any, saved: dict[str, Any]) -> None:
            checkpoint.export(self.param_groups, saved)

        with self.register_state_dict_post_hook(export, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        state: dict[Tensor, Any] = {}
        own_sets: dict[int, Constraint] = {}

        def take(_: Any, saved: dict[str, Any]) -> dict[str, Any]:
            saved = checkpoint.in_order_of(self.param_groups, saved)
            groups = checkpoint.import_groups(self.param_groups, saved, self._check_support)
            chose_set = self.defaults["constraint"] is not DEFAULT_SET
            warn_of_replaced_choices(self.param_groups, groups, chose_set)
            state.update(checkpoint.import_state(self.param_groups, saved))
            # Torch deep-copies the groups, but a user's set should stay the user's object.
            for index, options in enumerate(groups):
                if isinstance(options["constraint"], Constraint):
                    own_sets[index] = options.pop("constraint")
            return {**saved, "state": {}, "param_groups": groups}

        def restore(_: Any) -> None:
            self.state.update(state)
            for index, constraint in own_sets.items():
                self.param_groups[index]["constraint"] = constraint

        # As hooks, these run after the user's own pre-hooks and before their post-hooks.
        with (
            self.register_load_state_dict_pre_hook(take),
            self.register_load_state_dict_post_hook(restore, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._cache = {}


def _checks(group: Group, params: list[FlatParam], enforce: bool) -> list[FeasibilityCheck]:
    chosen = set(params)
    with naming(group.label):
        return [FeasibilityCheck(group, b, chosen, enforce) for b in group.buckets_with(chosen)]
