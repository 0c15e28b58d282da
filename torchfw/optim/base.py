"""What the optimizers share: groups, checks around a step, statistics and state."""

import itertools
from collections.abc import Callable, Collection, Iterator
from typing import Any

import torch
from torch import Tensor

from ..constraints import Constraint
from ..constraints.builtin import BuiltIn
from ..devices import full_precision, has_values
from .feasibility.check import admit_new_weights, bring_inside, drop_extra_nonzeros, mark_checked
from .feasibility.drift import correct_drift
from .group import Group, Plan, check_group, size_signature
from .keys import NO_CHECKSUM
from .monitoring import alerts, gaps, statistics
from .options import (
    DEFAULT_SET,
    INHERITS,
    SIZED_AS,
    check_keys,
    check_numbers,
    distinct_names,
    group_label,
    naming,
    tensor_names,
)
from .packing.flat_param import FlatParam
from .packing.sharding import refuse_joint_set_under_zero
from .state import checkpoint
from .threads import safe_after_fork


class ConstrainedOptimizer(torch.optim.Optimizer):
    def __init__(self, params: Any, defaults: dict[str, Any]) -> None:
        self._forget()
        try:
            super().__init__(params, defaults)
        except TypeError as error:
            if isinstance(params, torch.nn.Module):
                error.add_note("Pass model.parameters(). Only LayerwiseSFW takes the model itself.")
            raise

    def _forget(self) -> None:
        # No defaults on the class: Lightning wraps an optimizer in a subclass that forwards only
        # the attributes that it cannot find, and it would find those.
        self._cache: dict[int, Group] = {}
        # The last step's gradients, for the tensors whose state has no momentum to stand for them
        self._last_gradients: dict[Tensor, Tensor] = {}
        self._nested: Any = vars(self).get("_nested")  # our state, if it is not `state` itself

    def _advance(self, groups: list[Group], closure: Callable[[], Any] | None, loss: Any) -> None:
        """Move the active tensors of every group."""
        raise NotImplementedError

    def _check_support(self, options: dict[str, Any], constraint: BuiltIn | None) -> None:
        """Raise ValueError if this optimizer cannot serve the group."""

    def _step_gaps(self, groups: list[Group]) -> dict[FlatParam, float] | None:
        """Each tensor's share of the last step's gap, if that was a Frank-Wolfe step."""
        return None

    def _decay(self, options: dict[str, Any]) -> float:
        """The part of a group's weight decay that is a term of the objective."""
        return float(options["weight_decay"])

    def _plans(self) -> list[Plan]:
        for options in self.param_groups:
            checkpoint.upgrade(options, self.state)
        return [Plan(index, options, [options]) for index, options in enumerate(self.param_groups)]

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        options = self.param_groups.pop()  # until it has passed
        index = len(self.param_groups)
        with naming(group_label(options, index)):
            check_keys(options, [*self.defaults, "params", "param_names"])
            check_numbers(options)
            if constraint := self._check_group(options, index):
                refuse_joint_set_under_zero(constraint)
        options.update(
            {checkpoint.FORMAT_KEY: checkpoint.FORMAT, SIZED_AS: size_signature(constraint)}
        )
        self.param_groups.append(options)

    def _groups(self) -> list[Group]:
        """The groups as a step sees them. Those that someone has changed are built anew."""
        plans, state = self._plans(), self._nested or self.state
        known: dict[Tensor, str] = {}
        for place, plan in enumerate(plans):
            if place in self._cache and self._cache[place].is_current(plan.options, state):
                continue
            self._drop(place)  # first, so that the state is never in memory twice
            if not known:  # A tied weight goes by its first name.
                known = {param: name for name, param in reversed([*self.named_parameters()])}
            names = [known[param] for param in plan.options["params"]]
            label = group_label(self.param_groups[plan.number], plan.number)
            # Ordinary tensors, even if the first caller is an evaluation in inference mode.
            with torch.inference_mode(False), torch.no_grad(), naming(label):
                self._cache[place] = Group(plan, label, names, state)
        return [self._cache[place] for place in range(len(plans))]

    def _drop(self, place: int) -> None:
        if (group := self._cache.pop(place, None)) and has_values(group.state.table):
            alerts.warn_of_skips([group])  # which on a device may still be waiting

    def _names(self) -> list[list[str]]:
        """For each parameter group, its tensors' names. No two tensors have the same."""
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
                self._prime(groups)
                return loss

            # Check the gradients if asked to, and the weights if someone else has written them.
            for group in groups:
                if group.options["on_nonfinite"] == "raise":
                    alerts.require_finite_gradients(group)
            left_for_later = set(admit_new_weights(groups))

            for group in groups:
                group.state.forget_last_step()
            active = [group for group in groups if group.active]
            self._advance(active, closure, loss)
            for group in active:
                correct_drift(group)

            # Kernels and shards write past autograd, which must still notice.
            torch.autograd.graph.increment_version([p.param for g in active for p in g.active])
            for group in active:
                if group not in left_for_later:
                    mark_checked(group)
            alerts.warn_after_step(groups)
        return loss

    def _only_primes(self, groups: list[Group]) -> bool:
        """Whether this is the step, at lr = 0 on zero gradients, that only asks for state.

        Distributed checkpointing takes one before it saves or loads, and it must leave no trace.
        """
        if any(self.state.values()):
            return False
        if any(not has_values(group.state.table) or group.sgd.lr != 0 for group in groups):
            return False
        return not any(peak for group in groups for _, peak in alerts.gradient_peaks(group))

    def _prime(self, groups: list[Group]) -> None:
        for group in groups:
            group.state.create(group.active, group.options)

    def make_feasible(self) -> None:
        """Bring every trainable tensor into its set now, without a warning."""
        self._make_feasible({param for _, param in self.named_parameters()})

    @torch.no_grad()
    def _make_feasible(self, params: Collection[Tensor]) -> None:
        groups = self._groups()
        bounded = [g for g in groups if g.constraint and any(p.param in params for p in g.params)]
        if bring_inside(bounded):
            # Settled radii are state, and distributed checkpoints want that for all or for none.
            for group in groups:
                group.state.create(group.trainable(), group.options)

    @torch.no_grad()
    def _restart_z(self, params: Collection[Tensor]) -> None:
        """At the next step, z starts afresh from the weights."""
        for group in self._groups():
            for param in group.params:
                if param.param in params:
                    group.state.columns.checksum[param.index] = NO_CHECKSUM

    @torch.no_grad()
    def _drop_extra_nonzeros(self) -> None:
        """Under the vertex rule, leave no more non-zeros than a vertex has, without a step."""
        for group in self._groups():
            if group.rule.from_origin:
                drop_extra_nonzeros(group, [param for param in group.trainable() if param.state])

    @torch.no_grad()
    def exact_gap(self, *, weight_decay: bool = False) -> float:
        """The Frank-Wolfe gap of the present `.grad` at the present weights, by exact oracles.

        After a backward pass over all the data it certifies stationarity. It changes nothing.
        With `weight_decay`, the gradient of each group's decay is added, as a step would add it.
        """
        return self._exact_gap(self._slopes(lambda param: param.grad, weight_decay))

    @full_precision()
    def _exact_gap(self, slopes: gaps.Slopes) -> float:
        return sum((sum(gaps.gaps(g, slopes, True).values()) for g in self._groups()), 0.0)

    def _slopes(self, gradient: gaps.Gradient, with_decay: bool = True) -> gaps.Slopes:
        return gaps.slopes(self.param_groups, gradient, self._decay if with_decay else None)

    @torch.no_grad()
    def stats(self) -> list[dict[str, Any]]:
        """For each group: `name`, `gap`, `step_size`, `radius`, `norm_ratio` and `skipped`.

        Under `tensors` is the same for each tensor, by name. What does not apply is None.
        """
        alerts.warn_of_skips(groups := self._groups())
        step_gaps = self._step_gaps(groups)
        known: statistics.Entries = {}
        for group in groups:
            entries = statistics.tensor_stats(group, step_gaps)
            known |= entries
            alerts.warn_of_surprises(group, entries)
        joint = {param.name for group in groups if group.joint for param in group.params}
        pairs = enumerate(zip(self.param_groups, self._names(), strict=True))
        return [
            statistics.group_stats(options.get("name", f"group{index}"), names, known, joint)
            for index, (options, names) in pairs
        ]

    def named_parameters(self) -> Iterator[tuple[str, Tensor]]:
        """Every tensor, under the name that `stats` gives it."""
        for names, options in zip(self._names(), self.param_groups, strict=True):
            yield from zip(names, options["params"], strict=True)

    def state_dict(self) -> dict[str, Any]:
        def export(_: Any, saved: dict[str, Any]) -> None:
            checkpoint.export(self.param_groups, saved, self._nested)

        with self.register_state_dict_post_hook(export, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        state: dict[Tensor, Any] = {}
        own_sets: dict[int, Constraint] = {}

        def take(_: Any, saved: dict[str, Any]) -> dict[str, Any]:
            saved = checkpoint.in_order_of(self.param_groups, saved)
            groups = checkpoint.import_groups(self.param_groups, saved, self._merge)
            for index, (live, options) in enumerate(zip(self.param_groups, groups, strict=True)):
                with naming(group_label(live, index)):
                    self._check_group(options | {"params": live["params"]}, index)
            chose_set = self.defaults.get("constraint") is not DEFAULT_SET
            alerts.warn_of_replaced_choices(self.param_groups, groups, chose_set)
            state.update(checkpoint.import_state(self.param_groups, saved))
            # Torch deep-copies the groups, but a user's set should stay the user's object.
            for index, options in enumerate(groups):
                if isinstance(options["constraint"], Constraint):
                    own_sets[index] = options.pop("constraint")
            return {**saved, "state": {}, "param_groups": groups}

        def restore(_: Any) -> None:
            self._restore(state, state_dict)
            for index, constraint in own_sets.items():
                self.param_groups[index]["constraint"] = constraint

        # As hooks, these run after the user's own pre-hooks and before their post-hooks.
        with (
            self.register_load_state_dict_pre_hook(take),
            self.register_load_state_dict_post_hook(restore, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def _merge(self, live: dict[str, Any], saved: dict[str, Any]) -> dict[str, Any]:
        """A group's options once the saved ones are loaded."""
        if "dampening" not in saved:
            raise ValueError("the state dict is from neither a torchfw optimizer nor torch's SGD")
        if INHERITS in saved:
            raise ValueError("the state dict is from Constrained; load it into one")
        # SGD's groups lack our options, and its choice of kernel says nothing about ours.
        dropped = () if checkpoint.FORMAT_KEY in saved else ("fused", "foreach", "differentiable")
        return live | {key: value for key, value in saved.items() if key not in dropped}

    def _restore(self, state: dict[Tensor, Any], saved: dict[str, Any]) -> None:
        self.state.update(state)

    def _check_group(self, options: dict[str, Any], index: int) -> BuiltIn | None:
        constraint = check_group(options, tensor_names(options, index))
        self._check_support(options, constraint)
        return constraint

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._forget()
