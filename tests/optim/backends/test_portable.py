"""The portable path as an accelerator would run it, and what it would cost there.

This needs no accelerator. Meta tensors show which operators run, and the CPU imitates the rest.
"""

import contextlib
import dataclasses
import functools
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
from helpers import close, drive, gaussians, like_a_device, set_gradients, small_buckets, twins
from sets import CASES, PROJECTABLE, SCOPED, Diamond, excess
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchfw as fw
from torchfw.optim.packing.sharding import Peers, like_param

sys.path.insert(0, str(Path(__file__).parents[3] / "experiments" / "speed"))
from counts import count_step, shapes_of

pytestmark = pytest.mark.filterwarnings("ignore:weights outside", "ignore:a gradient held")
ON_DEVICES = [(name, scope) for name, scope in SCOPED if name != "polytope"]


def awkward_run(make, constraint, **options):
    """Steps with ties, a zero gradient, a missing one and a NaN."""
    params = gaussians((5, 4), (3, 4), 6, (2, 15), dtype=torch.float64, scale=0.02)
    optimizer = make(params, 0.1, 0.5, constraint=constraint, **options)
    for step in range(5):
        set_gradients(params, step)
        if step == 0:
            for param in params:
                param.grad.sign_()
            params[2].grad.zero_()
        params[1].grad = None if step == 2 else params[1].grad
        params[3].grad[0, 0] *= torch.nan if step == 3 else 1
        optimizer.step()
    return params


@pytest.mark.parametrize(("name", "scope"), ON_DEVICES)
def test_neither_shortcuts_nor_buckets_change_a_step(name, scope):
    makers = [functools.partial(fw.SFW, fused=False, nesterov=scope == "row")]
    for make in makers + [fw.ProjectedSGD] * (name in PROJECTABLE):
        expected = awkward_run(make, CASES[name].make(scope))
        with small_buckets():
            close(awkward_run(make, CASES[name].make(scope)), expected, 1e-9)
        with small_buckets(), like_a_device():
            params = awkward_run(make, CASES[name].make(scope))
        if scope == "group" and not getattr(CASES[name].make(), "cheap_norm", True):
            # Beside a tensor with no direction, a device steps in a smaller part of the set.
            assert CASES[name].make().contains(params[0])
        else:
            close(params, expected, 1e-9)


@pytest.mark.parametrize("name", ["l1", "l2", "k_sparse"])
def test_float32_sums_keep_a_large_tensor_inside(name):
    with like_a_device(widest=torch.float32):
        params = [torch.full((1024, 2048), 0.1, requires_grad=True), *gaussians(10)]
        optimizer = fw.SFW(params, 1e-12, constraint=CASES[name].make(), fused=False)
        optimizer.make_feasible()
        drive(optimizer, 1)
    assert abs(excess(name, params[0])) <= 1e-5


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_saved_state_has_no_float64_and_loads_where_there_is_none(dtype):
    params = gaussians(6, dtype=dtype)
    drive(optimizer := fw.SFW(params, 0.1, 0.9, fused=False), 2)
    saved, copies = optimizer.state_dict(), twins(params)
    assert {value.dtype for value in saved["state"][0].values()} == {torch.float32, torch.int64}
    with like_a_device(widest=torch.float32):
        (resumed := fw.SFW(copies)).load_state_dict(saved)
        drive(resumed, 2)
    drive(optimizer, 2)
    close(copies, params)


class Uploads(TorchFunctionMode):
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        from_python = getattr(function, "__name__", "") in ("tensor", "new_tensor", "as_tensor")
        moved = function is torch.Tensor.to and args[0].device != result.device
        self.count += from_python or moved
        return result


class Signs(fw.Constraint):
    def lmo(self, d):
        return -d.sign()


@pytest.mark.parametrize(
    "constraint",
    [
        *(CASES[name].make(scope) for name, scope in ON_DEVICES),
        *(Signs(scope=scope) for scope in ("tensor", "group")),
        fw.Box([-1.0] * 5, 1.0),
    ],
    ids=repr,
)
@pytest.mark.parametrize("rule", ["diameter", "tracking"])
def test_a_steady_step_neither_reads_back_nor_uploads(constraint, rule):
    # A meta tensor has no values, so any read would raise.
    params = [torch.empty(shape, device="meta", requires_grad=True) for shape in [(30, 5), 5]]
    rule = "short" if rule == "diameter" and not constraint.defines(rule) else rule
    lr = torch.empty((), device="meta")
    optimizer = fw.SFW(params, lr, 0.9, weight_decay=0.1, constraint=constraint, step_rule=rule)
    for param in params:
        param.grad = torch.empty_like(param)
    with mock.patch("torchfw.optim.feasibility.drift.DRIFT_PERIOD", 1):
        optimizer.step()
        with Uploads() as uploads:
            optimizer.step()
    assert uploads.count == 0


@pytest.mark.parametrize(
    ("constraint", "words"),
    [
        (None, 23),
        (fw.L2Ball(), 40),
        (fw.LinfBall(), 41),
        (fw.L1Ball(), 46),
        (fw.KSparsePolytope(fraction=0.05), 81),
        (fw.KSupportBall(fraction=0.05), 78),
        (fw.L2Ball(scope="group"), 45),
        (fw.KSupportBall(fraction=0.05, scope="group"), 86),
    ],
    ids=str,
)
def test_operators_and_memory_traffic_on_resnet50(constraint, words):
    counts = count_step(shapes_of("resnet50"), fw.SFW, constraint=constraint)
    assert counts.operators <= 600
    assert round(counts.words) <= words


@pytest.mark.parametrize(
    ("constraint", "rule", "words"),
    [
        (fw.KSupportBall(fraction=0.05, scope="group"), "vertex", 107),
        (fw.KSparsePolytope(fraction=0.05), "vertex", 98),
        (fw.LinfBall(), "vertex", 60),
        (fw.L2Ball(), "tracking", 67),
    ],
    ids=str,
)
def test_and_with_a_second_stage(constraint, rule, words):
    assert (
        count_step(shapes_of("resnet50"), fw.SFW, constraint=constraint, step_rule=rule).words
        <= words
    )


LARGE = [(8192, 4096), *[(2048, 2048)] * 8, *[(1024, 1024)] * 20, (4096,)]  # 336 MiB
MIB = 2**20


@pytest.mark.parametrize(("name", "scope"), [p for p in ON_DEVICES if not p[0].startswith("lp1")])
def test_scratch_grows_with_the_model_only_for_a_joint_set(name, scope):
    scratch = count_step(LARGE, fw.SFW, constraint=CASES[name].make(scope)).scratch
    assert scratch <= (2 * 336 + 110 if scope == "group" else 512) * MIB


@pytest.mark.parametrize(
    ("make", "constraint"),
    [
        *(
            (functools.partial(fw.SFW, step_rule=rule, nesterov=True), constraint)
            for rule in ("gradient", "tracking", "vertex")
            for constraint in (fw.KSupportBall(k=9), fw.SpectralBall())
        ),
        (fw.ProjectedSGD, fw.L2Ball()),
        (fw.ProjectedSGD, fw.KSparsePolytope(k=9)),
    ],
)
def test_the_hungriest_options_take_four_times_a_tensor_or_three_times_a_joint_set(
    make, constraint
):
    assert count_step(LARGE[:3], make, constraint=constraint).scratch <= 516 * MIB
    if "group" in constraint.scopes:
        joint = dataclasses.replace(constraint, scope="group")
        assert count_step(LARGE, make, constraint=joint).scratch <= (3 * 336 + 140) * MIB


class TF32(TorchDispatchMode):
    """While TF32 is on, rounds the inputs of float32 products to its 10 bits, as a GPU does."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        is_product = function.overloadpacket.__name__ in ("mm", "bmm", "addmm", "baddbmm")
        lowered = torch.backends.cuda.matmul.fp32_precision == "tf32"
        if is_product and lowered and args[-1].dtype == torch.float32:
            bits = (x.contiguous().view(torch.int32) for x in args[-2:])
            args = *args[:-2], *(((x + 4096) & -8192).view(torch.float32) for x in bits)
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("exact", [False, True])
def test_the_spectral_ball_holds_under_tf32(exact):
    (theta,), ball = gaussians((160, 160), scale=0), fw.SpectralBall(1, exact=exact)
    with contextlib.ExitStack() as stack:
        stack.callback(torch.set_float32_matmul_precision, "highest")
        torch.set_float32_matmul_precision("high")
        with TF32():
            drive(fw.SFW([theta], lr=1, constraint=ball, step_rule="constant"), 1)
            vertex = ball.lmo(theta.grad)
        assert torch.get_float32_matmul_precision() == "high"
    for point in (theta.detach(), vertex):
        assert 0.99 < torch.linalg.matrix_norm(point.double(), 2) <= 1 + 1e-5


def test_collectives_of_offloaded_shards_run_on_the_meshs_device():
    no_way_back = pytest.raises(NotImplementedError, match="meta")
    with mock.patch("torch.distributed.all_reduce") as all_reduce, no_way_back:
        Peers(("a process group",), "meta").all_reduce(torch.ones(2))
    assert all_reduce.call_args.args[0].is_meta


def test_offloaded_state_is_not_copied_to_the_meshs_device():
    import torch.distributed as dist
    from torch.distributed.device_mesh import DeviceMesh
    from torch.distributed.tensor import DTensor, Shard
    from torch.testing._internal.distributed.fake_pg import FakeStore

    dist.init_process_group("fake", rank=0, world_size=1, store=FakeStore())
    try:
        mesh, shard = DeviceMesh("cpu", [0]), torch.ones(4)
        param = DTensor.from_local(torch.zeros(4), mesh, [Shard(0)])
        with mock.patch.object(mesh, "_device_type", "meta", create=True):
            assert like_param(shard, param).to_local().data_ptr() == shard.data_ptr()
    finally:
        dist.destroy_process_group()


def test_a_users_set_may_reuse_its_memory_and_write_to_its_argument():
    class Thrifty(Diamond):
        memory = torch.zeros(6)

        def lmo(self, d):
            self.memory.copy_(super().lmo(d))
            d.zero_()
            return self.memory

    ours, theirs = gaussians(6, 6, scale=0.1), gaussians(6, 6, scale=0.1)
    drive(fw.SFW(ours, 0.1, 0.9, constraint=Thrifty()), 3)
    drive(fw.SFW(theirs, 0.1, 0.9, constraint=Diamond()), 3)
    close(ours, theirs)


def test_a_step_leaves_each_tf32_switch_following_its_parent():
    backends, switches = torch.backends, [torch.backends.cuda.matmul, torch.backends.cudnn.conv]
    switches[0].fp32_precision = "none"  # as in a new process
    try:
        backends.fp32_precision = "tf32"
        drive(fw.SFW(gaussians(4), fused=False), 1)
        assert [switch.fp32_precision for switch in switches] == ["tf32"] * 2
        backends.fp32_precision = "ieee"
        assert switches[0].fp32_precision == "ieee"
    finally:
        backends.fp32_precision = "none"


@pytest.mark.parametrize(
    ("backends", "expected"), [("meta:fake", "meta"), ("meta:fake,cpu:gloo", "cpu")]
)
def test_the_measured_gap_travels_by_a_device_that_the_process_group_serves(backends, expected):
    from torchfw.optim import gap

    with mock.patch.object(gap, "dist") as dist, contextlib.suppress(NotImplementedError):
        dist.get_backend_config.return_value, dist.get_world_size.return_value = backends, 2
        gap._mean_over_ranks(torch.ones(2))
    assert dist.all_reduce.call_args.args[0].device.type == expected
